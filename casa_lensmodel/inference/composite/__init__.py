"""Fit a composite source, behind a held lens or together with a free one.

descent      Levenberg-Marquardt steps to the nearest minimum of the cost
fitting      one model, fitted and given its evidence
suggestions  where the residual asks for another envelope, or for a point
parts        a model with one more of those, or with one of them started again
growth       from starting lenses and an empty source to the model of highest evidence
valley       the posterior about that model, followed along its curved valley
nested       nested sampling within that valley
no_lens      the evidence for the same sky with no lens
fit          all of these in turn

Before the valley is followed, four more modules may change the lens.

doubles      the twin of a lens that makes only two images
galaxies     a further galaxy, if the evidence asks for one
perturbers   a small mass on the arcs
hops         a fitted subhalo, moved out of a false minimum

`observed` holds the scales that the CLEAN image gives, `lenses` the lenses that may be tried, and
`checks` the warnings.
"""
