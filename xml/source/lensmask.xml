<?xml version="1.0" encoding="UTF-8"?>
<task type="function" name="lensmask" category="lensing">
  <shortdescription>Choose the grid and mask the images of a lens</shortdescription>
  <description>
    Finds the lens, makes a CLEAN image of it (imagename.clean) unless one is given, and
    thresholds and pads that image. The result, imagename.mask, sets the grid for lensinvert
    and lensfit, and works as a mask in tclean.

    Returns a dict: mask (its path), cell (arcsec), imsize, phasecenter, npixels, rms
    (Jy/beam), beam, warnings and products.
  </description>
  <input>
    <use param="vis"/>
    <use param="imagename"/>
    <param name="image" type="string">
      <shortdescription>CLEAN image, CASA or FITS; '' to make one</shortdescription>
      <value></value>
    </param>
    <use param="field"/>
    <use group="selection"/>
    <use param="datacolumn"/>
    <param name="nsigma" type="double">
      <shortdescription>Threshold, in units of the image's noise</shortdescription>
      <value>5.0</value>
      <allowed kind="range"><value range="min">1</value></allowed>
    </param>
    <param name="padding" type="double">
      <shortdescription>Growth of the mask, in beams</shortdescription>
      <value>3.0</value>
      <allowed kind="range"><value range="min">0</value></allowed>
    </param>
    <param name="region" type="string">
      <shortdescription>CRTF or DS9 region to add, as a file or as text</shortdescription>
      <description>It is not padded.</description>
      <value></value>
    </param>
    <use group="grid"/>
    <param name="weighting" type="string">
      <shortdescription>Weighting of the CLEAN image, as in tclean</shortdescription>
      <description>The lens model always uses natural weights.</description>
      <value>natural</value>
      <allowed kind="enum">
        <value>natural</value>
        <value>uniform</value>
        <value>briggs</value>
        <value>superuniform</value>
        <value>radial</value>
      </allowed>
    </param>
    <param name="robust" type="double" subparam="true">
      <shortdescription>Briggs's parameter</shortdescription>
      <value>0.5</value>
      <allowed kind="range"><value range="min">-2</value><value range="max">2</value></allowed>
    </param>
    <param name="uvtaper" type="any">
      <shortdescription>Taper of the CLEAN image, as in tclean</shortdescription>
      <description>It helps to find faint, resolved arcs.</description>
      <any type="variant" limittypes="stringVec string"/>
      <value type="stringVec"></value>
    </param>
    <use param="nthreads"/>
    <use param="overwrite"/>
    <constraints>
      <when param="weighting">
        <equals value="briggs"><default param="robust"><value>0.5</value></default></equals>
      </when>
    </constraints>
  </input>
  <returns type="record"/>
  <example>
    lensmask(vis="j0751.ms", imagename="j0751")
    lensmask(vis="j0751.ms", imagename="j0751", image="j0751.fits", nsigma=4, region="arc.crtf")
  </example>
</task>
