<?xml version="1.0" encoding="UTF-8"?>
<task type="function" name="lensbatch" category="lensing">
  <shortdescription>Fit each lens of a table</shortdescription>
  <description>
    Runs lensfit for each row of a table, one lens on each core or worker. A row that fails does
    not stop the others, and the same call later fits only what is not yet done. The parameters of
    lensfit serve as defaults for all the rows.

    Returns a dict: rows (each with name, status, message and result), products (index.html and
    sample.ecsv) and warnings. A status is 'converged', 'doubtful' or 'failed'.
  </description>
  <input>
    <param name="table" type="any">
      <shortdescription>A text table, such as CSV, or a list of dicts, with a row for each lens</shortdescription>
      <description>
        Its columns are vis, name, and any parameters of lensfit. zlens and zsource stand for
        redshifts.
      </description>
      <any type="variant" limittypes="string recordVec"/>
      <value type="string"></value>
    </param>
    <param name="outdir" type="string">
      <shortdescription>Folder for all the products</shortdescription>
      <value></value>
    </param>
    <use group="fit_search"/>
    <use param="restart">
      <shortdescription>Keep the rows that are done, and resume the others</shortdescription>
      <description/>
    </use>
    <use group="fit_data"/>
    <use param="savemodel"/>
    <use param="redshifts"/>
    <use param="cosmology"/>
    <use param="report"/>
    <use param="nthreads">
      <shortdescription>How many lenses to fit at once; 0 for one on each core</shortdescription>
      <description/>
    </use>
    <use param="cluster"/>
    <use param="overwrite"/>
    <use group="fit_model"/>
    <constraints>
      <use group="selfcal_and_cube_constraints"/>
    </constraints>
  </input>
  <returns type="record"/>
  <example>
    batch = lensbatch(table="sample.csv", outdir="fits", fixed={"slope": 2})
    print([(row["name"], row["status"]) for row in batch["rows"]])
  </example>
</task>
