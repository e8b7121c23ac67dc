"""Time whole calls of lensfit beside those of another version, and on one core and on two.

    python benchmarks/whole_fits.py FOLDER OTHER [--only NAME ...] [--seed 401]

OTHER is a folder that holds the other version's package, as from `git archive`. The mocks are made
in FOLDER, as by population.py. Each fit is a process of its own with no cache, and its time
includes the imports. A fit whose time is in FOLDER/times is not run again. A small fit first puts
each version's compiled code in place.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from zoo.cases import ISOTHERMAL, Case, Mock
from zoo.folder import Folder, read_json, write_json
from zoo.mocks import make_data

# The kind of mock, and the parameters beyond vis and imagename.
FITS: dict[str, tuple[str, dict[str, Any]]] = {
    "survey": ("survey", ISOTHERMAL),
    "clumpy": ("clumpy", {}),
    "vlbi": ("vlbi", {}),
    "nested": ("alma", {"posterior": "nested"}),
    "vlbi-mesh": ("vlbi", {"sourcemodel": "mesh"}),
}
SCRIPT = """
import json, pathlib, sys
from casa_lensmodel import lensfit
result = lensfit(imagename="out", **json.loads(sys.argv[1]))
kept = {key: result.get(key) for key in ("converged", "magnification", "effective_samples")}
pathlib.Path("kept.json").write_text(json.dumps(kept))
"""


def timed_fit(package: Path, parameters: dict[str, Any]) -> dict[str, Any]:
    """Return the seconds that the `package` takes for a fit, and a few keys of its result."""
    environment = os.environ | {"PYTHONPATH": str(package), "LENSMODEL_CACHE": ""}
    command = [sys.executable, "-c", SCRIPT, json.dumps(parameters)]
    with TemporaryDirectory() as scratch:
        start = time.perf_counter()
        subprocess.run(command, cwd=scratch, env=environment, check=True)
        seconds = time.perf_counter() - start
        return {"seconds": round(seconds, 1), **read_json(Path(scratch) / "kept.json")}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("other", type=Path)
    parser.add_argument("--only", nargs="+", choices=list(FITS), default=list(FITS))
    parser.add_argument("--seed", type=int, default=401)
    given = parser.parse_args()
    folder = Folder(given.folder.absolute())
    packages = {"ours": Path(__file__).absolute().parents[1], "other": given.other.absolute()}

    def parameters_of(name: str) -> dict[str, Any]:
        kind, parameters = FITS[name]
        case = Case(name, Mock(kind, given.seed))
        make_data(folder, case)
        return {"vis": str(folder.data(case, ".ms")), **parameters}

    for package in packages.values():
        timed_fit(package, parameters_of("survey"))
    for name in given.only:
        runs = [("ours", 2), ("other", 2), ("ours", 1)]
        if "sourcemodel" in FITS[name][1]:  # The other version's default is the mesh.
            runs.remove(("other", 2))
        for version, nthreads in runs:
            path = given.folder / "times" / f"{name}{given.seed}-{version}-{nthreads}.json"
            if not path.exists():
                parameters = parameters_of(name) | {"nthreads": nthreads}
                write_json(path, timed_fit(packages[version], parameters))
            print(f"{name}, {version}, {nthreads} core(s): {read_json(path)}", flush=True)


if __name__ == "__main__":
    main()
