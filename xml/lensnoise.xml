<?xml version="1.0" encoding="UTF-8"?>
<!-- Do not edit: xml/source/generate.py writes this from xml/source/lensnoise.xml. -->
<casaxml xmlns="http://casa.nrao.edu/schema/psetTypes.html">
  <task type="function" name="lensnoise" category="lensing">
    <shortdescription>Measure the noise and write it as the weights</shortdescription>
    <description>
      Measures sigma by baseline, channel, correlation and time bin, from differences of
      visibilities that are adjacent in time (Powell et al. 2021). A bin with few samples is pooled
      over channels, and then over time. The noise of CORRECTED_DATA goes to WEIGHT and
      WEIGHT_SPECTRUM. That of DATA goes to SIGMA and SIGMA_SPECTRUM, and to the weights too if
      there is no CORRECTED_DATA. Flag interference first, with lensflag.

      Returns a dict: median_sigma (Jy), ratio (of the measured sigma to that of the old weights),
      by_antenna (median sigma), pooled, columns, noise_inflation (the factor by which correlated
      channels raise the variance of an image over what the weights imply), warnings and products.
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
      <param name="field" type="any">
        <shortdescription>Fields, by name or number; '' for all</shortdescription>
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
        <shortdescription>Column whose noise is measured</shortdescription>
        <description>
          'corrected' falls back to DATA in a set that has no CORRECTED_DATA. 'residual' is that
          column less the model, and 'residual_data' is DATA less the model.
        </description>
        <value>corrected</value>
        <allowed kind="enum">
          <value>corrected</value>
          <value>data</value>
          <value>residual</value>
          <value>residual_data</value>
        </allowed>
      </param>
      <param name="timebin" type="any">
        <shortdescription>Length of a time bin, in seconds or as '20min'</shortdescription>
        <any type="variant" limittypes="string double record" />
        <value type="string">20min</value>
      </param>
      <param name="action" type="string">
        <shortdescription>Write the weights, only report, or bring back the originals</shortdescription>
        <description>'restore' acts on the whole set, whatever the selection.</description>
        <value>apply</value>
        <allowed kind="enum">
          <value>apply</value>
          <value>calculate</value>
          <value>restore</value>
        </allowed>
      </param>
      <param name="plotfile" type="any">
        <shortdescription>Figure of the noise; '' for none</shortdescription>
        <description>
          A .png name for each set. 'auto' is the set's name followed by the task's.
        </description>
        <any type="variant" limittypes="string stringVec" />
        <value type="string">auto</value>
      </param>
      <param name="overwrite" type="bool">
        <shortdescription>Replace files that are not this task's unedited products</shortdescription>
        <value>False</value>
      </param>
    </input>
    <returns type="record" />
    <example>
      lensnoise(vis="j0751.ms", timebin="20min")
      lensnoise(vis="j0751.ms", action="restore")
    </example>
  </task>
</casaxml>
