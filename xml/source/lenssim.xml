<?xml version="1.0" encoding="UTF-8"?>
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
      <value></value>
    </param>
    <use param="lens">
      <description>
        The keys are thetaE (or kappa0), slope, q, pa, dra, ddec, rcore, shear, shear_pa and
        origin. Sizes are in arcsec, dra runs east, and angles are in degrees east of north.
      </description>
    </use>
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
      <any type="variant" limittypes="string recordVec record doubleVecVec"/>
      <value type="string"></value>
    </param>
    <param name="sourcecell" type="any">
      <shortdescription>Pixel size of an image with no coordinates, in arcsec or as '10mas'</shortdescription>
      <description>
        Such an image is indexed [row, column], as astropy reads a FITS file. The row number grows
        to the north, and the column number to the west.
      </description>
      <any type="variant" limittypes="string double record"/>
      <value type="string"></value>
    </param>
    <param name="template" type="string">
      <shortdescription>Measurement Set whose sampling and noise to copy</shortdescription>
      <description>The selection parameters apply to it.</description>
      <value></value>
    </param>
    <use param="field"/>
    <use group="selection"/>
    <use param="datacolumn"/>
    <param name="array" type="string">
      <shortdescription>'alma', 'alma_small', 'vlbi', or a .cfg file</shortdescription>
      <description>
        CASA's own files are found by name. The next six parameters apply to an array, and are its
        usual ones if empty.
      </description>
      <value></value>
    </param>
    <param name="direction" type="string">
      <shortdescription>Phase centre; '' for the lens's origin, or high in the sky</shortdescription>
      <value></value>
    </param>
    <param name="frequency" type="any">
      <shortdescription>Centre of the band, in Hz or as '230GHz'</shortdescription>
      <any type="variant" limittypes="string double record"/>
      <value type="string"></value>
    </param>
    <param name="bandwidth" type="any">
      <shortdescription>Width of the band, in Hz or as '2GHz'</shortdescription>
      <any type="variant" limittypes="string double record"/>
      <value type="string"></value>
    </param>
    <param name="nchan" type="int">
      <shortdescription>Channels; 0 for the array's usual number</shortdescription>
      <value>0</value>
      <allowed kind="range"><value range="min">0</value></allowed>
    </param>
    <param name="duration" type="any">
      <shortdescription>Length of the track, in seconds or as '2h'</shortdescription>
      <any type="variant" limittypes="string double record"/>
      <value type="string"></value>
    </param>
    <param name="integration" type="any">
      <shortdescription>Time between samples, in seconds or as '30s'</shortdescription>
      <any type="variant" limittypes="string double record"/>
      <value type="string"></value>
    </param>
    <param name="snr" type="double">
      <shortdescription>Scale the noise to this total signal-to-noise; 0 to leave it</shortdescription>
      <description>
        It is the square root of the sum of |V|^2 / sigma^2. An array's own noise comes from the
        SEFDs in its file.
      </description>
      <value>0</value>
      <allowed kind="range"><value range="min">0</value></allowed>
    </param>
    <use param="seed">
      <shortdescription>Seed of the noise</shortdescription>
    </use>
    <use param="redshifts">
      <shortdescription>[lens, source], for time delays and the masses of subhaloes</shortdescription>
      <description/>
    </use>
    <use param="cosmology"/>
    <use param="nthreads"/>
    <use param="overwrite"/>
    <use param="restfreq">
      <shortdescription>Frequency from which a disc's velocities count; '' for the set's own</shortdescription>
      <description>If the set has no rest frequency, the middle of the band is taken.</description>
    </use>
  </input>
  <returns type="record"/>
  <example>
    lenssim(outputvis="mock.ms", lens={"thetaE": 1.0, "q": 0.7}, array="alma",
            source=[{"dra": 0.05, "ddec": 0.1, "fwhm": 0.2, "flux": "3mJy"}])
    lenssim(outputvis="quad.ms", lens={"thetaE": 1.0, "q": 0.7}, array="alma", redshifts=[0.5, 2],
            source=[{"profile": "point", "dra": 0.05, "ddec": 0.02, "flux": "1mJy"}])
    lenssim(outputvis="twin.ms", lens="j0751.lens.json", source="j0751.source", template="j0751.ms")
  </example>
</task>
