"""Bring back a model that a task replaced."""

from __future__ import annotations

import os

from casa_lensmodel.base.errors import InputError


def restore_model(vis: str | os.PathLike[str], version: int = 0) -> int:
    """Put back the model that `vis` had before a task wrote one.

    That may be another program's, in the set's columns or virtual, or CASA's default, or none.
    `version` is the number that the task's warning gave; 0 is the latest. Returns the version, or 0
    if what came before needed no backup.
    """
    if not isinstance(vis, str | os.PathLike):
        raise InputError(f"vis is {vis!r}; give the path of one Measurement Set.")
    from casa_lensmodel.casa.edits.model_backups import restore
    from casa_lensmodel.casa.ms.logbook import task_log

    with task_log("restore_model", f"restore_model( vis={os.fspath(vis)!r}, version={version!r} )"):
        return restore(vis, version)
