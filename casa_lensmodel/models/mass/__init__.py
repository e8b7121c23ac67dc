"""The mass of the lens, and the rays that it deflects.

`profiles/` holds one mass profile in each file; eq. 18 of Powell et al. (2021) is in
`profiles/powerlaw.py`. Each is a `MassComponent` (component.py). A `Lens` (lens.py) holds the
values of their parameters, and a `Tracer` (tracer.py) follows rays through its planes (planes.py).
"""
