<?xml version="1.0" encoding="UTF-8"?>
<!-- Do not edit: xml/source/generate.py writes this from xml/source/lensinvert.xml. -->
<casaxml xmlns="http://casa.nrao.edu/schema/psetTypes.html">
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
      <param name="lens" type="any">
        <shortdescription>The lens: a dict, a .lens.json file or a task's result</shortdescription>
        <description>
          The keys are thetaE (or kappa0), slope, q, pa, dra, ddec, rcore, shear, shear_pa and
          origin; m1, m3 and m4 with m1_pa and so on; kappa_ext and the flexions; and the
          lists galaxies and subhalos, whose members may have a redshift. Sizes are
          in arcsec, dra runs east, and angles are in degrees east of north.
        </description>
        <any type="variant" limittypes="string record" />
        <value type="string" />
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
      <param name="pbcor" type="bool">
        <shortdescription>Model the primary beam of each pointing</shortdescription>
        <description>
          The source and the fluxes are then corrected for it; the other images are not.
        </description>
        <value>False</value>
      </param>
      <param name="spectralindex" type="any">
        <shortdescription>Of the source, as a number or 'auto'</shortdescription>
        <description>
          Fluxes are then at reffreq, the geometric mean of the band's ends.
        </description>
        <any type="variant" limittypes="double string" />
        <value type="double">0</value>
      </param>
      <param name="fluxscale" type="any">
        <shortdescription>Each set's flux over the true one: a list, or 'auto'</shortdescription>
        <description>
          'auto' solves for all but the first.
        </description>
        <any type="variant" limittypes="doubleVec string" />
        <value type="doubleVec" />
      </param>
      <param name="offsets" type="any">
        <shortdescription>Each set's error of position: pairs [dra, ddec], or 'auto'</shortdescription>
        <description>
          In arcsec. 'auto' solves for all but the first set. In lensinvert it also finds the offset
          of a lone set from the lens.
        </description>
        <any type="variant" limittypes="doubleVec doubleVecVec stringVecVec string" />
        <value type="doubleVec" />
      </param>
      <param name="sources" type="any">
        <shortdescription>'shared' by all sets, one for each 'band', or a label for each set</shortdescription>
        <description>
          Sets more than 20% apart in frequency are in different bands. Further sources get the
          products imagename.band2.* and so on.
        </description>
        <any type="variant" limittypes="string intVec stringVec" />
        <value type="string">shared</value>
      </param>
      <param name="selfcal" type="string">
        <shortdescription>Solve antenna gains: '', 'p' for phases, or 'ap'</shortdescription>
        <description>
          They are written as imagename.gcal, for applycal. No data column is changed.
        </description>
        <value />
        <allowed kind="enum">
          <value />
          <value>p</value>
          <value>ap</value>
        </allowed>
      </param>
      <param name="solint" type="any">
        <shortdescription>Interval of the gains: a time, 'int', or 'inf' for each scan</shortdescription>
        <description>
          A time counts from the start of the set, and spans scans.
        </description>
        <any type="variant" limittypes="string double" />
        <value type="string">inf</value>
      </param>
      <param name="specmode" type="string">
        <shortdescription>One source for the band, or a cube</shortdescription>
        <value>mfs</value>
        <allowed kind="enum">
          <value>mfs</value>
          <value>cube</value>
        </allowed>
      </param>
      <param name="start" type="any">
        <shortdescription>First channel: a number, a frequency or a radio velocity</shortdescription>
        <any type="variant" limittypes="string int" />
        <value type="string" />
      </param>
      <param name="width" type="any">
        <shortdescription>Of a channel: a number of channels, a frequency or a velocity</shortdescription>
        <any type="variant" limittypes="string int" />
        <value type="string" />
      </param>
      <param name="nchan" type="int">
        <shortdescription>Channels of the cube; -1 for all</shortdescription>
        <value>-1</value>
        <allowed kind="range">
          <value range="min">-1</value>
        </allowed>
      </param>
      <param name="restfreq" type="any">
        <shortdescription>Rest frequency, as '230.538GHz'; '' for the set's</shortdescription>
        <any type="variant" limittypes="string double" />
        <value type="string" />
      </param>
      <param name="outframe" type="string">
        <shortdescription>Frame of the cube's frequencies</shortdescription>
        <value>LSRK</value>
        <allowed kind="enum">
          <value>LSRK</value>
          <value>LSRD</value>
          <value>BARY</value>
          <value>GEO</value>
          <value>TOPO</value>
          <value>GALACTO</value>
          <value>LGROUP</value>
          <value>CMB</value>
          <value>REST</value>
        </allowed>
      </param>
      <param name="stokes" type="string">
        <shortdescription>Stokes parameters of the source</shortdescription>
        <description>
          The lens is fitted to I alone.
        </description>
        <value>I</value>
        <allowed kind="enum">
          <value>I</value>
          <value>IQUV</value>
        </allowed>
      </param>
      <param name="mask" type="string">
        <shortdescription>Mask image; '' for imagename.mask, made if absent</shortdescription>
        <description>
          A CASA or FITS image, of which the pixels above 0.5 are modelled. Its grid is used, but
          for what cell, imsize and phasecenter change.
        </description>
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
      <param name="unlensed" type="any">
        <shortdescription>Light that is not lensed: 'auto', 'none' or a list</shortdescription>
        <description>
          Each is a dict with dra and ddec; a Gaussian also has fwhm, and may have q and pa. Fluxes
          are solved with the source, and so are places and shapes unless 'fixed' is True. 'auto'
          takes those of the result given as lens, or else finds compact ones.
        </description>
        <any type="variant" limittypes="string record recordVec" />
        <value type="string">auto</value>
      </param>
      <param name="regularization" type="string">
        <shortdescription>What the source's prior penalises</shortdescription>
        <value>curvature</value>
        <allowed kind="enum">
          <value>curvature</value>
          <value>gradient</value>
          <value>magnitude</value>
        </allowed>
      </param>
      <param name="strength" type="any">
        <shortdescription>Strength of the prior; 'auto' maximises the evidence</shortdescription>
        <description>In (Jy/arcsec^2)^-2. It does not depend on the cell size.</description>
        <any type="variant" limittypes="string double" />
        <value type="string">auto</value>
      </param>
      <param name="adaptive" type="bool">
        <shortdescription>Regularise bright parts weakly, and faint ones strongly</shortdescription>
        <description>
          The contrast is set by the evidence, and strength is that at the source's peak. It takes
          longer, depends less on the mask, and gives a better source and lens.
        </description>
        <value>False</value>
      </param>
      <param name="stride" type="any">
        <shortdescription>Cast a vertex from every nth pixel, or 'auto'</shortdescription>
        <description>
          'auto' is 1 for up to 100,000 masked pixels, and at least 2 with the magnitude prior.
        </description>
        <any type="variant" limittypes="string int" />
        <value type="string">auto</value>
      </param>
      <param name="logdet" type="string">
        <shortdescription>How the evidence's log determinant is found</shortdescription>
        <description>
          'exact' takes a dense factor. 'preconditioner' is the paper's approximation, and
          'corrected' adds a Lanczos estimate of its error. 'auto' is exact for up to 3,000 vertices
          and 6,000 pixels, and corrected beyond.
        </description>
        <value>auto</value>
        <allowed kind="enum">
          <value>auto</value>
          <value>exact</value>
          <value>corrected</value>
          <value>preconditioner</value>
        </allowed>
      </param>
      <param name="solver" type="string">
        <shortdescription>Linear solver; 'auto' is a faster GPU, or PETSc, or else scipy</shortdescription>
        <value>auto</value>
        <allowed kind="enum">
          <value>auto</value>
          <value>petsc</value>
          <value>scipy</value>
          <value>dense</value>
          <value>mumps</value>
          <value>superlu</value>
        </allowed>
      </param>
      <param name="tolerance" type="double">
        <shortdescription>Relative residual of the final conjugate-gradient solve</shortdescription>
        <value>1e-8</value>
        <allowed kind="range">
          <value range="min">0</value>
          <value range="max">1</value>
        </allowed>
      </param>
      <param name="maxiter" type="int">
        <shortdescription>Most iterations of the final solve</shortdescription>
        <value>2000</value>
        <allowed kind="range">
          <value range="min">1</value>
        </allowed>
      </param>
      <param name="nufft" type="string">
        <shortdescription>Back end of the non-uniform Fourier transform</shortdescription>
        <description>'auto' is 'gpu' where CuPy finds a device that works and is faster, else 'ducc0'.</description>
        <value>auto</value>
        <allowed kind="enum">
          <value>auto</value>
          <value>gpu</value>
          <value>ducc0</value>
        </allowed>
      </param>
      <param name="savemodel" type="string">
        <shortdescription>Write MODEL_DATA and RESIDUAL_DATA, or not</shortdescription>
        <description>
          A model that another program left is kept, and restore_model brings it back.
        </description>
        <value>modelcolumn</value>
        <allowed kind="enum">
          <value>modelcolumn</value>
          <value>none</value>
        </allowed>
      </param>
      <param name="residualvis" type="any">
        <shortdescription>New Measurement Set with the residuals as its DATA</shortdescription>
        <description>
          One name for each set in vis. tclean and split cannot read RESIDUAL_DATA, but can read
          this.
        </description>
        <any type="variant" limittypes="string stringVec" />
        <value type="string" />
      </param>
      <param name="redshifts" type="doubleVec">
        <shortdescription>[lens, source], for masses and lengths in parsecs</shortdescription>
        <description>One may be None, for unknown; the result then lacks what needs it.</description>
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
      <param name="report" type="bool">
        <shortdescription>Write the summary figure and the page, .png and .html</shortdescription>
        <value>True</value>
      </param>
      <param name="nthreads" type="int">
        <shortdescription>Cores to use; 0 for all</shortdescription>
        <value>0</value>
        <allowed kind="range">
          <value range="min">0</value>
        </allowed>
      </param>
      <param name="cluster" type="string">
        <shortdescription>'local', or a dask scheduler's address; '' for none</shortdescription>
        <description>
          The workers read the sets and, in a fit, try lenses. They need this environment, and the
          sets at the same paths. Only this process writes.
        </description>
        <value />
      </param>
      <param name="overwrite" type="bool">
        <shortdescription>Replace files that are not this task's unedited products</shortdescription>
        <value>False</value>
      </param>
      <param name="sourcemodel" type="any">
        <shortdescription>'auto', 'mesh', 'gaussian', 'sersic', 'point', 'disc' or a list</shortdescription>
        <description>
          'auto' is positive and pixellated, as simple as the data allow, and has a point if the
          evidence asks for one. 'mesh' is the paper's linear source. 'auto' means 'mesh' with a
          numeric strength, another regularization, adaptive=True or method='anneal', with
          polarisation or lensscan's mode='potential', and in fits to several sources. 'disc' is a
          rotating disc, for a cube of lensinvert or lensfit. A list holds names, or dicts of a
          'profile' and starting values; 'mesh' in it adds pixellated light. In fixed and priors, a
          component's keys are named as 'source.0.n'.
        </description>
        <any type="variant" limittypes="string stringVec record recordVec" />
        <value type="string">auto</value>
      </param>
      <param name="fixed" type="record">
        <shortdescription>Keys of the source to hold, as {'source.0.n': 1}</shortdescription>
        <description>They are those of the components in sourcemodel, counted from 0.</description>
        <value />
      </param>
      <param name="priors" type="record">
        <shortdescription>By key: [low, high] or {'mean': m, 'sigma': s}</shortdescription>
        <description>They are on the keys of the components in sourcemodel, counted from 0.</description>
        <value />
      </param>
      <param name="continuum" type="any">
        <shortdescription>Fit a continuum under the line: True, False or 'auto'</shortdescription>
        <description>'auto' fits one if the channels beyond the line show it at 4 sigma.</description>
        <any type="variant" limittypes="string bool" />
        <value type="string">auto</value>
      </param>
      <param name="linerange" type="any">
        <shortdescription>The two velocities between which the line lies, in km/s; [] to find them</shortdescription>
        <any type="variant" limittypes="doubleVec stringVec" />
        <value type="doubleVec" />
      </param>
      <constraints>
        <when param="selfcal">
          <equals value="p">
            <default param="solint">
              <value>inf</value>
            </default>
          </equals>
          <equals value="ap">
            <default param="solint">
              <value>inf</value>
            </default>
          </equals>
        </when>
        <when param="specmode">
          <equals value="cube">
            <default param="start">
              <value />
            </default>
            <default param="width">
              <value />
            </default>
            <default param="nchan">
              <value>-1</value>
            </default>
            <default param="restfreq">
              <value />
            </default>
            <default param="outframe">
              <value>LSRK</value>
            </default>
            <default param="continuum">
              <value type="string">auto</value>
            </default>
            <default param="linerange">
              <value type="doubleVec" />
            </default>
          </equals>
        </when>
      </constraints>
    </input>
    <returns type="record" />
    <example>
      lensinvert(vis="j0751.ms", imagename="j0751", lens={"thetaE": 0.4, "q": 0.85, "pa": 70})
      lensinvert(vis="j0751.ms", imagename="j0751_disc", mask="j0751.mask",
                 lens="j0751.lens.json", sourcemodel="sersic", fixed={"source.0.n": 1})
    </example>
  </task>
</casaxml>
