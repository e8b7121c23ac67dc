<?xml version="1.0" encoding="UTF-8"?>
<!-- Do not edit: xml/source/generate.py writes this from xml/source/lensmask.xml. -->
<casaxml xmlns="http://casa.nrao.edu/schema/psetTypes.html">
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
      <param name="vis" type="any">
        <shortdescription>Measurement Set, or a list of them</shortdescription>
        <description>
          With a list, each selection is one string for all, or a list with one for each. Any other
          list of numbers, as spw=[0, 1] for one set, selects them all.
        </description>
        <any type="variant" limittypes="string stringVec" />
        <value type="string" />
      </param>
      <param name="imagename" type="string">
        <shortdescription>Start of the products' names</shortdescription>
        <value />
      </param>
      <param name="image" type="string">
        <shortdescription>CLEAN image, CASA or FITS; '' to make one</shortdescription>
        <value />
      </param>
      <param name="field" type="any">
        <shortdescription>Fields, by name or number; '' for all</shortdescription>
        <description>
          They must overlap on the sky. Offsets count from the phase centre of the first.
        </description>
        <any type="variant" limittypes="string stringVec int intVec" />
        <value type="string" />
      </param>
      <param name="spw" type="any">
        <shortdescription>Spectral windows and channels, as '0:5~60,2'</shortdescription>
        <any type="variant" limittypes="string stringVec int intVec" />
        <value type="string" />
      </param>
      <param name="antenna" type="any">
        <shortdescription>Antennas or baselines, as 'JB&amp;*' or '!EF'</shortdescription>
        <any type="variant" limittypes="string stringVec int intVec" />
        <value type="string" />
      </param>
      <param name="timerange" type="any">
        <shortdescription>Times, as '09:14:00~09:54:00'</shortdescription>
        <any type="variant" limittypes="string stringVec" />
        <value type="string" />
      </param>
      <param name="uvrange" type="any">
        <shortdescription>Baseline lengths, as '0~500klambda'</shortdescription>
        <any type="variant" limittypes="string stringVec" />
        <value type="string" />
      </param>
      <param name="scan" type="any">
        <shortdescription>Scans, as '1~5'</shortdescription>
        <any type="variant" limittypes="string stringVec int intVec" />
        <value type="string" />
      </param>
      <param name="intent" type="any">
        <shortdescription>Observing intents, as '*TARGET*'</shortdescription>
        <any type="variant" limittypes="string stringVec" />
        <value type="string" />
      </param>
      <param name="observation" type="any">
        <shortdescription>Observation numbers</shortdescription>
        <any type="variant" limittypes="string stringVec int intVec" />
        <value type="string" />
      </param>
      <param name="datacolumn" type="string">
        <shortdescription>Column to use</shortdescription>
        <description>
          'corrected' falls back to DATA in a set that has no CORRECTED_DATA.
        </description>
        <value>corrected</value>
        <allowed kind="enum">
          <value>corrected</value>
          <value>data</value>
        </allowed>
      </param>
      <param name="nsigma" type="double">
        <shortdescription>Threshold, in units of the image's noise</shortdescription>
        <value>5.0</value>
        <allowed kind="range">
          <value range="min">1</value>
        </allowed>
      </param>
      <param name="padding" type="double">
        <shortdescription>Growth of the mask, in beams</shortdescription>
        <value>3.0</value>
        <allowed kind="range">
          <value range="min">0</value>
        </allowed>
      </param>
      <param name="region" type="string">
        <shortdescription>CRTF or DS9 region to add, as a file or as text</shortdescription>
        <description>It is not padded.</description>
        <value />
      </param>
      <param name="cell" type="any">
        <shortdescription>Pixel size, in arcsec or as '1.5mas'; '' to choose</shortdescription>
        <description>
          The choice is 0.2 to 0.45 of the fringe spacing of the longest baseline.
        </description>
        <any type="variant" limittypes="string double stringVec doubleVec record" />
        <value type="string" />
      </param>
      <param name="imsize" type="any">
        <shortdescription>Pixels along each axis; [] to choose</shortdescription>
        <any type="variant" limittypes="intVec int" />
        <value type="intVec" />
      </param>
      <param name="phasecenter" type="any">
        <shortdescription>Centre of the grid; '' for between the images</shortdescription>
        <description>
          A direction such as 'J2000 07:51:41.5 +27.16.31.4', or a field's number. It moves the
          grid, not the origin of a lens's offsets.
        </description>
        <any type="variant" limittypes="string int" />
        <value type="string" />
      </param>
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
        <allowed kind="range">
          <value range="min">-2</value>
          <value range="max">2</value>
        </allowed>
      </param>
      <param name="uvtaper" type="any">
        <shortdescription>Taper of the CLEAN image, as in tclean</shortdescription>
        <description>It helps to find faint, resolved arcs.</description>
        <any type="variant" limittypes="stringVec string" />
        <value type="stringVec" />
      </param>
      <param name="nthreads" type="int">
        <shortdescription>Cores to use; 0 for all</shortdescription>
        <value>0</value>
        <allowed kind="range">
          <value range="min">0</value>
        </allowed>
      </param>
      <param name="overwrite" type="bool">
        <shortdescription>Replace files that are not this task's unedited products</shortdescription>
        <value>False</value>
      </param>
      <constraints>
        <when param="weighting">
          <equals value="briggs">
            <default param="robust">
              <value>0.5</value>
            </default>
          </equals>
        </when>
      </constraints>
    </input>
    <returns type="record" />
    <example>
      lensmask(vis="j0751.ms", imagename="j0751")
      lensmask(vis="j0751.ms", imagename="j0751", image="j0751.fits", nsigma=4, region="arc.crtf")
    </example>
  </task>
</casaxml>
