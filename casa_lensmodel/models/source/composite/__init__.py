"""A source of a few components, times a log-normal field for whatever detail they lack.

    brightness(beta) = (sum of Sersic or Gaussian envelopes)(beta) * exp(field(beta)) + points

It is positive, its flux is finite, and it is smooth in every parameter, those of the lens too.

    frame       the coordinates in which the source is fitted; they follow the lens
    component   what an envelope and a point have in common
    envelope    Sersic and Gaussian profiles
    point       a lensed point, with a flux for each image
    field       the log-normal field
    priors      the priors of the components' keys
    sampling    the rays through each pixel, and how their light is laid on the grid
    source      all of these together with a lens, as one vector
    quadrature  the light of that source as weighted points, for its flux and size
    request     the components that the user asks for, with their `fixed` and `priors`
"""
