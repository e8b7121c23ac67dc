"""Models of the source's surface brightness.

pixellated  the paper's mesh, and its priors
composite   envelopes times a log-normal field, plus points; the default source of the tasks
line        sources that differ from channel to channel: a free cube, and a rotating disc
parametric  the keys of each profile, the sources of mocks, and light that is not lensed

`size` and `resolution` measure a source of any of these kinds.
"""
