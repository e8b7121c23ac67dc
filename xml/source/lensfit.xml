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
    <use param="lens">
      <shortdescription>One more starting lens: a dict, a .lens.json file or a result</shortdescription>
      <description>
        The keys are thetaE (or kappa0), slope, q, pa, dra, ddec, rcore, shear, shear_pa and
        origin; m1, m3 and m4 with m1_pa and so on; and the lists galaxies and subhalos. Sizes are
        in arcsec, dra runs east, and angles are in degrees east of north. A start, or a galaxy of
        it, that names no rcore has no core.
      </description>
    </use>
    <use param="fixed"/>
    <param name="free" type="stringVec">
      <shortdescription>Further keys to fit, as ['m4', 'subhalos.0.mass']</shortdescription>
      <description>A size frees its angle too, and a key with a prior is free.</description>
      <value></value>
    </param>
    <use param="priors"/>
    <param name="method" type="string">
      <shortdescription>Optimiser; 'anneal' is the paper's, and slower</shortdescription>
      <description>
        'anneal' runs from lens, if it is given, and from each distinct start that is found.
      </description>
      <value>auto</value>
      <allowed kind="enum">
        <value>auto</value>
        <value>anneal</value>
      </allowed>
    </param>
    <param name="posterior" type="string">
      <shortdescription>How the errors are found</shortdescription>
      <description>
        'gaussian' follows the posterior along its principal axes; with the mesh it takes the
        curvature of the evidence. 'nested' samples it, and writes imagename.samples.fits. 'none'
        leaves errors empty.
      </description>
      <value>gaussian</value>
      <allowed kind="enum">
        <value>gaussian</value>
        <value>nested</value>
        <value>none</value>
      </allowed>
    </param>
    <use param="seed"/>
    <use param="restart"/>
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
    <param name="ngalaxies" type="any">
      <shortdescription>How many power laws to look for; 'auto' or a number</shortdescription>
      <description>
        Galaxies in lens count. 'auto' adds one where the total evidence asks for it. With the
        mesh, or with a source of given profiles, it adds none.
      </description>
      <any type="variant" limittypes="string int"/>
      <value type="string">auto</value>
    </param>
    <use group="line"/>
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
