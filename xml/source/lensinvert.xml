<?xml version="1.0" encoding="UTF-8"?>
<task type="function" name="lensinvert" category="lensing">
  <shortdescription>Reconstruct the source behind a given lens</shortdescription>
  <description>
    Finds the most probable source, and its evidence, from the visibilities (Powell et al. 2021).
    By default the source is positive and as detailed as the data demand; sourcemodel can ask for
    components, or for the paper's Delaunay mesh. Under imagename it writes .source, .source.sigma,
    .model, .image, .dirty, .psf, .residual, .mask, .mesh.fits, .lens.json, .png and .html. DATA and
    CORRECTED_DATA are never changed.

    Returns a dict: lens, source (its model, centroid, half-light radius, brightness temperature
    and components), images (of a point), lensed_flux, source_flux (Jy), magnification, errors
    (1 sigma, including those of a lens that comes from a fit), intervals (the 16th, 50th and 84th
    percentiles), strength (always the mesh's), logevidence, logevidence_error, chi2, ndata, nvis,
    nsource, residual_rms_in, residual_rms_out, residual_peak (in sigma), noise_inflation (the
    factor by which correlated channels raise the variance of an image over what the weights
    imply), backends, timings, warnings and products.
  </description>
  <input>
    <use param="vis"/>
    <use param="imagename"/>
    <use param="lens"/>
    <use param="field"/>
    <use group="selection"/>
    <use param="datacolumn"/>
    <use group="instrument"/>
    <use param="sources"/>
    <use param="selfcal"/>
    <use param="solint"/>
    <use group="cube"/>
    <use param="stokes"/>
    <use param="mask"/>
    <use group="grid"/>
    <use param="unlensed"/>
    <use group="inversion"/>
    <use param="savemodel"/>
    <use param="residualvis"/>
    <use param="redshifts"/>
    <use param="cosmology"/>
    <use param="report"/>
    <use param="nthreads"/>
    <use param="cluster"/>
    <use param="overwrite"/>
    <use param="sourcemodel"/>
    <use param="fixed">
      <shortdescription>Keys of the source to hold, as {'source.0.n': 1}</shortdescription>
      <description>They are those of the components in sourcemodel, counted from 0.</description>
    </use>
    <use param="priors">
      <description>They are on the keys of the components in sourcemodel, counted from 0.</description>
    </use>
    <use group="line"/>
    <constraints>
      <use group="selfcal_and_cube_constraints"/>
    </constraints>
  </input>
  <returns type="record"/>
  <example>
    lensinvert(vis="j0751.ms", imagename="j0751", lens={"thetaE": 0.4, "q": 0.85, "pa": 70})
    lensinvert(vis="j0751.ms", imagename="j0751_disc", mask="j0751.mask",
               lens="j0751.lens.json", sourcemodel="sersic", fixed={"source.0.n": 1})
  </example>
</task>
