<?xml version="1.0" encoding="UTF-8"?>
<!-- Do not edit: xml/source/generate.py writes this from xml/source/lensflag.xml. -->
<casaxml xmlns="http://casa.nrao.edu/schema/psetTypes.html">
  <task type="function" name="lensflag" category="lensing">
    <shortdescription>Flag interference, by commands and by measured noise</shortdescription>
    <description>
      Runs flagdata's commands, then measures the noise as lensnoise does but with no pooling, and
      flags the bins in which it is too high. It never clears a flag.

      Returns a dict: flagged_before and flagged_after (fractions of the selection), by_antenna (the
      fraction after), flagversions, warnings and products.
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
      <param name="commands" type="any">
        <shortdescription>Commands in flagdata's list syntax, or a file of them</shortdescription>
        <any type="variant" limittypes="stringVec string" />
        <value type="stringVec" />
      </param>
      <param name="maxsigma" type="any">
        <shortdescription>Flag noise above this, in Jy or as '1Jy'; '' for no limit</shortdescription>
        <any type="variant" limittypes="string double record" />
        <value type="string" />
      </param>
      <param name="outlier" type="double">
        <shortdescription>Flag noise above this times the baseline's median; 0 for no limit</shortdescription>
        <value>0</value>
        <allowed kind="range">
          <value range="min">0</value>
        </allowed>
      </param>
      <param name="timebin" type="any">
        <shortdescription>Length of a time bin, in seconds or as '20min'</shortdescription>
        <any type="variant" limittypes="string double record" />
        <value type="string">20min</value>
      </param>
      <param name="action" type="string">
        <shortdescription>Write the flags, or only report</shortdescription>
        <description>
          With commands, 'calculate' works on a temporary copy of the set.
        </description>
        <value>apply</value>
        <allowed kind="enum">
          <value>apply</value>
          <value>calculate</value>
        </allowed>
      </param>
      <param name="flagbackup" type="bool">
        <shortdescription>First save the flags as a version, lensflag_1 and so on</shortdescription>
        <description>flagmanager restores it.</description>
        <value>True</value>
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
      lensflag(vis="j0751.ms", commands=["antenna='JB' spw='*:1649~1652MHz'"], maxsigma="1Jy")
      lensflag(vis="j0751.ms", outlier=5, action="calculate")
    </example>
  </task>
</casaxml>
