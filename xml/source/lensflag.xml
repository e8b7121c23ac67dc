<?xml version="1.0" encoding="UTF-8"?>
<task type="function" name="lensflag" category="lensing">
  <shortdescription>Flag interference, by commands and by measured noise</shortdescription>
  <description>
    Runs flagdata's commands, then measures the noise as lensnoise does but with no pooling, and
    flags the bins in which it is too high. It never clears a flag.

    Returns a dict: flagged_before and flagged_after (fractions of the selection), by_antenna (the
    fraction after), flagversions, warnings and products.
  </description>
  <input>
    <use group="noise_data"/>
    <param name="commands" type="any">
      <shortdescription>Commands in flagdata's list syntax, or a file of them</shortdescription>
      <any type="variant" limittypes="stringVec string"/>
      <value type="stringVec"></value>
    </param>
    <param name="maxsigma" type="any">
      <shortdescription>Flag noise above this, in Jy or as '1Jy'; '' for no limit</shortdescription>
      <any type="variant" limittypes="string double record"/>
      <value type="string"></value>
    </param>
    <param name="outlier" type="double">
      <shortdescription>Flag noise above this times the baseline's median; 0 for no limit</shortdescription>
      <value>0</value>
      <allowed kind="range"><value range="min">0</value></allowed>
    </param>
    <use param="timebin"/>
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
    <use param="plotfile"/>
    <use param="overwrite"/>
  </input>
  <returns type="record"/>
  <example>
    lensflag(vis="j0751.ms", commands=["antenna='JB' spw='*:1649~1652MHz'"], maxsigma="1Jy")
    lensflag(vis="j0751.ms", outlier=5, action="calculate")
  </example>
</task>
