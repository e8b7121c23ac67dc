"""Go from starting lenses to the peak of the evidence. `inference.fit` lists the steps in order.

The code minimises a cost, which is -2 log (evidence times prior). It "descends" the cost to a mode,
and then "climbs" the evidence to the mode's peak; both mean that the lens improves.
"""
