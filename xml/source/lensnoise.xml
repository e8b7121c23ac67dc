<?xml version="1.0" encoding="UTF-8"?>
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
    <use group="noise_data"/>
    <use param="timebin"/>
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
    <use param="plotfile"/>
    <use param="overwrite"/>
  </input>
  <returns type="record"/>
  <example>
    lensnoise(vis="j0751.ms", timebin="20min")
    lensnoise(vis="j0751.ms", action="restore")
  </example>
</task>
