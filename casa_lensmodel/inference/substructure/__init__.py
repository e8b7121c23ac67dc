"""Search for subhaloes, and for corrections to the lensing potential.

There are three scans. Each is listed with its own modules beneath it.

    composite_scan  subhaloes, with a composite source, which is the default
                    rounds, composite_maps, halo_starts, halo_fits, weighing, composite_candidates
    mesh_scan       subhaloes, with the mesh as the source
                    linear, refinement
    clumps          a correction to the potential, with the mesh; `mesh_scan` weighs its peaks
                    potential, splines

The other modules are shared.

    freedom         which keys of the smooth lens readjust
    family          the subhaloes that are tried
    templates       the products of a residual with each of those, at every pixel
    maps            the gain and the sensitivity that follow, to first order
    false_alarms    what simulated scans gain with no subhalo
    candidate       what is reported of one subhalo
    abundance       how many subhaloes a mass function predicts above the sensitivity
    result          what a scan returns
"""
