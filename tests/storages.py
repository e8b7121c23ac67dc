"""Store the columns of a mock in the ways that other programs do."""

import shutil
from pathlib import Path

import numpy as np
from casacore import tables
from mocks import opened

DYSCO = {
    "dataBitCount": 10,
    "weightBitCount": 12,
    "distribution": "TruncatedGaussian",
    "normalization": "AF",
    "distributionTruncation": 2.5,
    "studentTNu": 0.0,
}
CUBES = ["DATA", "CORRECTED_DATA", "MODEL_DATA", "WEIGHT_SPECTRUM"]
APART = [[name] for name in CUBES]
# The type of the storage managers, and the columns of each.
LAYOUTS = {
    "standard": ("StandardStMan", [[*CUBES, "FLAG"]]),
    "incremental": ("IncrementalStMan", [[*CUBES, "FLAG"], ["TIME", "FLAG_ROW", "WEIGHT", "UVW"]]),
    "tiled": ("TiledShapeStMan", [*APART, ["FLAG"]]),
    "hypercube": ("TiledShapeStMan", [[*CUBES, "FLAG"]]),
    "dysco shared": ("DyscoStMan", [CUBES]),
    "dysco apart": ("DyscoStMan", APART),
    "multi-MS": ("TiledShapeStMan", APART),
}


def store(vis, manager, groups):
    """Give each group of columns a manager of its own, in a set whose cells have one shape.

    CORRECTED_DATA, MODEL_DATA and WEIGHT_SPECTRUM are made up, as another program's.
    """
    with opened(vis, write=True) as table:
        data = table.getcol("DATA")
        ripple = np.random.default_rng(0).uniform(0.5, 1.5, data.shape)
        values = {
            "DATA": data,
            "FLAG": table.getcol("FLAG"),
            "CORRECTED_DATA": 1.1 * data,
            "MODEL_DATA": ripple + 0.5j,
            "WEIGHT_SPECTRUM": table.getcol("WEIGHT")[:, None] * ripple,
        }
        kinds = {"FLAG": "boolean", "WEIGHT_SPECTRUM": "float"}
        direct = 5 if manager == "DyscoStMan" else 4
        for k, group in enumerate(groups):
            columns = []
            for name in group:
                if name in values:
                    kind, shape = kinds.get(name, "complex"), data.shape[1:]
                    columns.append(
                        tables.makearrcoldesc(name, 0, shape=shape, valuetype=kind, options=direct)
                    )
                else:
                    values[name] = table.getcol(name)
                    columns.append(tables.makecoldesc(name, table.getcoldesc(name)))
                if name in table.colnames():
                    table.removecols(name)
            spec = {}
            if manager == "DyscoStMan":
                spec = DYSCO
            elif manager == "IncrementalStMan":
                spec = {"BUCKETSIZE": 1024}
            elif manager.startswith("Tiled"):
                spec = {"DEFAULTTILESHAPE": np.array([*data.shape[:0:-1], 64], np.int32)}
            managed = {"TYPE": manager, "NAME": f"theirs{k}", "SPEC": spec}
            table.addcols(tables.maketabdesc(columns), managed)
            for name in group:
                table.putcol(name, values[name])
    return Path(vis)


def in_layout(vis, layout, casa):
    store(vis, *LAYOUTS[layout])
    if layout == "multi-MS":
        casa.partition(str(vis), f"{vis}.mms", separationaxis="scan", numsubms=2, flagbackup=False)
        shutil.rmtree(vis)
        Path(f"{vis}.mms").rename(vis)
    return Path(vis)


def contents(vis, names=None):
    """The bytes of those columns, or of all, by name; None for one that is empty."""
    with opened(vis) as table:
        return {
            name: table.getcol(name).tobytes() if table.iscelldefined(name, 0) else None
            for name in names or table.colnames()
        }
