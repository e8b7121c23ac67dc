<?xml version="1.0" encoding="UTF-8"?>
<!-- Do not edit: xml/source/generate.py writes this from xml/source/lenssim.xml. -->
<casaxml xmlns="http://casa.nrao.edu/schema/psetTypes.html">
  <task type="function" name="lenssim" category="lensing">
    <shortdescription>Simulate an observation of a lens</shortdescription>
    <description>
      Observes a source behind a lens, with the sampling and the measured noise of a template
      Measurement Set, or with an array through CASA's simulator. Samples are instantaneous and
      there is no primary beam.

      Returns a dict: outputvis, lens, lensed_flux, source_flux (Jy), magnification, images (of
      point components), snr, nvis and warnings.
    </description>
    <input>
      <param name="outputvis" type="string">
        <shortdescription>New Measurement Set</shortdescription>
        <description>A set that lenssim did not make is never replaced.</description>
        <value />
      </param>
      <param name="lens" type="any">
        <shortdescription>The lens: a dict, a .lens.json file or a task's result</shortdescription>
        <description>
          The keys are thetaE (or kappa0), slope, q, pa, dra, ddec, rcore, shear, shear_pa and
          origin. Sizes are in arcsec, dra runs east, and angles are in degrees east of north.
        </description>
        <any type="variant" limittypes="string record" />
        <value type="string" />
      </param>
      <param name="source" type="any">
        <shortdescription>A list of components, or an image: CASA, FITS, .npy or an array</shortdescription>
        <description>
          A component is a dict with flux (Jy), and optionally dra, ddec and profile. A 'gaussian',
          the default, has fwhm (arcsec), q and pa. A 'sersic' has radius (the half-light semi-major
          axis), n, q and pa. A 'point' has no more keys. A 'disc' emits a line: it has flux (Jy km/s),
          radius, n, pa (of the receding side), inclination, vmax (km/s), turnover (arcsec),
          dispersion and systemic (km/s, LSRK). An image may be a cube, and is placed by its coordinates if
          they are near the lens, and otherwise behind the lens's centre.
        </description>
        <any type="variant" limittypes="string recordVec record doubleVecVec" />
        <value type="string" />
      </param>
      <param name="sourcecell" type="any">
        <shortdescription>Pixel size of an image with no coordinates, in arcsec or as '10mas'</shortdescription>
        <description>
          Such an image is indexed [row, column], as astropy reads a FITS file. The row number grows
          to the north, and the column number to the west.
        </description>
        <any type="variant" limittypes="string double record" />
        <value type="string" />
      </param>
      <param name="template" type="string">
        <shortdescription>Measurement Set whose sampling and noise to copy</shortdescription>
        <description>The selection parameters apply to it.</description>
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
      <param name="array" type="string">
        <shortdescription>'alma', 'alma_small', 'vlbi', or a .cfg file</shortdescription>
        <description>
          CASA's own files are found by name. The next six parameters apply to an array, and are its
          usual ones if empty.
        </description>
        <value />
      </param>
      <param name="direction" type="string">
        <shortdescription>Phase centre; '' for the lens's origin, or high in the sky</shortdescription>
        <value />
      </param>
      <param name="frequency" type="any">
        <shortdescription>Centre of the band, in Hz or as '230GHz'</shortdescription>
        <any type="variant" limittypes="string double record" />
        <value type="string" />
      </param>
      <param name="bandwidth" type="any">
        <shortdescription>Width of the band, in Hz or as '2GHz'</shortdescription>
        <any type="variant" limittypes="string double record" />
        <value type="string" />
      </param>
      <param name="nchan" type="int">
        <shortdescription>Channels; 0 for the array's usual number</shortdescription>
        <value>0</value>
        <allowed kind="range">
          <value range="min">0</value>
        </allowed>
      </param>
      <param name="duration" type="any">
        <shortdescription>Length of the track, in seconds or as '2h'</shortdescription>
        <any type="variant" limittypes="string double record" />
        <value type="string" />
      </param>
      <param name="integration" type="any">
        <shortdescription>Time between samples, in seconds or as '30s'</shortdescription>
        <any type="variant" limittypes="string double record" />
        <value type="string" />
      </param>
      <param name="snr" type="double">
        <shortdescription>Scale the noise to this total signal-to-noise; 0 to leave it</shortdescription>
        <description>
          It is the square root of the sum of |V|^2 / sigma^2. An array's own noise comes from the
          SEFDs in its file.
        </description>
        <value>0</value>
        <allowed kind="range">
          <value range="min">0</value>
        </allowed>
      </param>
      <param name="seed" type="int">
        <shortdescription>Seed of the noise</shortdescription>
        <value>0</value>
        <allowed kind="range">
          <value range="min">0</value>
        </allowed>
      </param>
      <param name="redshifts" type="doubleVec">
        <shortdescription>[lens, source], for time delays and the masses of subhaloes</shortdescription>
        <value />
      </param>
      <param name="cosmology" type="any">
        <shortdescription>Name of one of astropy's cosmologies, or its parameters</shortdescription>
        <description>
          As {'H0': 70, 'Om0': 0.3}, which is flat unless it has Ode0. From Python, also an astropy
          cosmology.
        </description>
        <any type="variant" limittypes="string record" />
        <value type="string">Planck18</value>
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
      <param name="restfreq" type="any">
        <shortdescription>Frequency from which a disc's velocities count; '' for the set's own</shortdescription>
        <description>If the set has no rest frequency, the middle of the band is taken.</description>
        <any type="variant" limittypes="string double" />
        <value type="string" />
      </param>
    </input>
    <returns type="record" />
    <example>
      lenssim(outputvis="mock.ms", lens={"thetaE": 1.0, "q": 0.7}, array="alma",
              source=[{"dra": 0.05, "ddec": 0.1, "fwhm": 0.2, "flux": "3mJy"}])
      lenssim(outputvis="quad.ms", lens={"thetaE": 1.0, "q": 0.7}, array="alma", redshifts=[0.5, 2],
              source=[{"profile": "point", "dra": 0.05, "ddec": 0.02, "flux": "1mJy"}])
      lenssim(outputvis="twin.ms", lens="j0751.lens.json", source="j0751.source", template="j0751.ms")
    </example>
  </task>
</casaxml>
