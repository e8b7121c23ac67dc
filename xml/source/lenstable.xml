<?xml version="1.0" encoding="UTF-8"?>
<task type="function" name="lenstable" category="lensing">
  <shortdescription>Make a table of several fits, for a paper</shortdescription>
  <description>
    Writes the values and errors of some results as LaTeX, CSV, ECSV, FITS or HTML. Runs on the same
    data also get their Bayes factors.

    Returns a dict: rows (each with name, status, and a key and key_error for each column),
    products and warnings.
  </description>
  <input>
    <param name="results" type="any">
      <shortdescription>Lens files, patterns of them, or results of lensfit, lensinvert or lensbatch</shortdescription>
      <description>To name the rows, give a dict, as {'dust': fit, 'CO': 'co.lens.json'}.</description>
      <any type="variant" limittypes="string stringVec record recordVec"/>
      <value type="stringVec"></value>
    </param>
    <param name="outfile" type="string">
      <shortdescription>The table: .tex, .csv, .ecsv, .fits or .html; '' for none</shortdescription>
      <value></value>
    </param>
    <param name="columns" type="stringVec">
      <shortdescription>Keys to show, as ['thetaE', 'source.0.n', 'line.flux']; [] for the usual ones</shortdescription>
      <value></value>
    </param>
    <param name="transpose" type="bool">
      <shortdescription>Give each run a column of a .tex table, in place of a line</shortdescription>
      <value>False</value>
    </param>
    <use param="overwrite"/>
  </input>
  <returns type="record"/>
  <example>
    lenstable(results=["fits/*.lens.json"], outfile="sample.tex")
    lenstable(results=[plain, with_m4], columns=["thetaE", "m4", "log_bayes_factor"])
  </example>
</task>
