<?xml version="1.0" encoding="UTF-8"?>
<task type="function" name="lensfit" category="lensing">
  <shortdescription>Fit a lens and its source to the visibilities</shortdescription>
  <description>
    Finds the power law and shear of highest evidence (Powell et al. 2021), together with the
    source that sourcemodel asks for, with no starting guess. It then writes all that lensinvert
    does for that lens.

    Returns the dict of lensinvert, with the lens's keys in errors and intervals. It adds
    covariance, converged (False also when the model is in doubt), lens_logodds (the log Bayes
    factor of the lens over no lens), evaluations and alternatives. Ctrl-C keeps the best lens so
    far, and the same call goes on from there.
  </description>
  <input>
    <use param="vis"/>
    <use param="imagename"/>
    <use group="fit_search"/>
    <use param="restart"/>
    <use group="fit_data"/>
    <use param="savemodel"/>
    <use param="residualvis"/>
    <use param="redshifts"/>
    <use param="cosmology"/>
    <use param="report"/>
    <use param="nthreads"/>
    <use param="cluster"/>
    <use param="overwrite"/>
    <use group="fit_model"/>
    <constraints>
      <use group="selfcal_and_cube_constraints"/>
    </constraints>
  </input>
  <returns type="record"/>
  <example>
    fit = lensfit(vis="spt0346.ms", imagename="spt0346", fixed={"slope": 2})
    print(fit["lens"], fit["errors"], fit["warnings"])
    quad = lensfit(vis="quad.ms", imagename="quad", sourcemodel="point", redshifts=[0.5, 2.0])
    print(quad["images"])
  </example>
</task>
