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

`observed` holds the scales that the CLEAN image gives, `lenses` the lenses that may be tried, and
`checks` the warnings.
"""
