<?xml version="1.0" encoding="UTF-8"?>
<task type="function" name="lensscan" category="lensing">
  <shortdescription>Search the arcs for subhaloes, or map what the smooth lens leaves out</shortdescription>
  <description>
    mode='subhalo' maps the evidence that a subhalo would gain and the least mass that would be
    seen, and fits the best candidates. mode='potential' solves for corrections to the lensing
    potential, and maps their convergence. The products are named imagename.subhalo.* or
    imagename.potential.*, so a scan may share the imagename, and the mask, of a fit.

    Returns a dict: candidates (best first, each with dra, ddec, mass, delta_logevidence,
    false_alarm and significant), threshold, lens, noise_inflation (as for lensinvert), timings, warnings and
    products.
  </description>
  <input>
    <use param="vis"/>
    <use param="imagename"/>
    <use param="lens">
      <shortdescription>The smooth lens: best, the result of lensfit or its .lens.json</shortdescription>
      <description/>
    </use>
    <use param="redshifts">
      <shortdescription>[lens, source]; [] for those of the result given as lens</shortdescription>
      <description/>
    </use>
    <use param="cosmology"/>
    <param name="mode" type="string">
      <shortdescription>Try a subhalo at each place, or correct the potential freely</shortdescription>
      <value>subhalo</value>
      <allowed kind="enum">
        <value>subhalo</value>
        <value>potential</value>
      </allowed>
    </param>
    <param name="profile" type="string">
      <shortdescription>Of the subhaloes</shortdescription>
      <value>pjaffe</value>
      <allowed kind="enum">
        <value>pjaffe</value>
        <value>nfw</value>
        <value>point</value>
      </allowed>
    </param>
    <param name="rt" type="any">
      <shortdescription>Truncation radius of 'pjaffe', in arcsec</shortdescription>
      <description>
        If '', the maps take each mass's tidal radius, and a candidate's is fitted.
      </description>
      <any type="variant" limittypes="string double record"/>
      <value type="string"></value>
    </param>
    <param name="concentration" type="double">
      <shortdescription>Of 'nfw'</shortdescription>
      <value>60</value>
      <allowed kind="range"><value range="min">0.1</value><value range="max">10000</value></allowed>
    </param>
    <param name="spacing" type="any">
      <shortdescription>Between the potential's nodes, in arcsec; '' for a beam</shortdescription>
      <description>It is widened to keep to 3,000 nodes.</description>
      <any type="variant" limittypes="string double record"/>
      <value type="string"></value>
    </param>
    <param name="free" type="stringVec">
      <shortdescription>Further keys that readjust, as ['flexion_f']</shortdescription>
      <description>If lens is a fit, the keys that it fitted readjust; otherwise the usual eight. So do
        the multipoles, unless they are in fixed.</description>
      <value></value>
    </param>
    <use param="fixed"/>
    <use param="priors"/>
    <use param="field"/>
    <use group="selection"/>
    <use param="datacolumn"/>
    <use group="instrument"/>
    <use param="mask"/>
    <use group="grid"/>
    <use param="unlensed"/>
    <use group="inversion"/>
    <use param="savemodel">
      <value>none</value>
    </use>
    <use param="residualvis"/>
    <use param="restart">
      <shortdescription>Resume from the scan's checkpoint, if the inputs match</shortdescription>
    </use>
    <use param="report">
      <shortdescription>Write a figure and a page of the scan</shortdescription>
    </use>
    <use param="nthreads"/>
    <use param="cluster"/>
    <use param="overwrite"/>
    <use param="sourcemodel"/>
    <param name="massfunction" type="record">
      <shortdescription>Of subhaloes, for the number that the scan should see</shortdescription>
      <description>
        Any of fraction (of the mass in subhaloes; 0.01), slope (1.9), masses (the range in which
        that fraction lies; [1e6, 1e10]) and halfmode (of warm dark matter; 0). Masses are in solar
        masses. It gives the result's expected_haloes.
      </description>
      <value></value>
    </param>
    <constraints>
      <when param="mode">
        <equals value="subhalo">
          <default param="profile"><value>pjaffe</value></default>
          <default param="rt"><value></value></default>
          <default param="concentration"><value>60</value></default>
        </equals>
        <equals value="potential">
          <default param="spacing"><value></value></default>
        </equals>
      </when>
    </constraints>
  </input>
  <returns type="record"/>
  <example>
    fit = lensfit(vis="j0751.ms", imagename="j0751")
    scan = lensscan(vis="j0751.ms", imagename="j0751", lens=fit, redshifts=[0.35, 3.2])
    print(scan["candidates"][0], scan["threshold"])
  </example>
</task>
