"""Check that a folder can take a write, before casacore tries it.

casacore writes from its destructors, so a write that fails aborts the whole process. It also
expands `$NAME` in a path, and copies tables with a shell command that it does not escape.
"""

from __future__ import annotations

import errno
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.base.resources import require_disk

SPARE_BYTES = 2_000_000  # for the headers, indices and part-filled tiles that casacore writes last
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_FORBIDDEN = (errno.EACCES, errno.EPERM, errno.EROFS)
_VARIABLE = re.compile(r"\$\{?(\w+)")
_WORDLIKE = re.compile(r"[\w./+-]*", re.ASCII)


class NoRoom(InputError):
    """A disk is too full for what is to be written."""


def require_free_space(nbytes: float, folder: Path, what: str, way_out: str = "free some") -> None:
    """Refuse to write `nbytes` that would not fit. This is quick enough for every block of rows."""
    try:
        require_disk(nbytes + SPARE_BYTES, folder, what, way_out)
    except InputError as error:
        raise NoRoom(str(error)) from None


def require_room(nbytes: float, path: Path, what: str, way_out: str = "free some") -> None:
    """Refuse to write `nbytes` at or inside `path` if they would not fit.

    The path need not exist yet. A small trial file finds a spent quota too, which the free space
    does not show.
    """
    folder = next(place for place in (path, *path.absolute().parents) if place.is_dir())
    require_free_space(nbytes, folder, what, way_out)
    try:
        with tempfile.TemporaryFile(dir=folder, buffering=0) as trial:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(trial.fileno(), 0, SPARE_BYTES)
    except OSError as error:
        if error.errno in _FULL:
            raise NoRoom(
                f"{what} needs room on the disk of {folder} ({error.strerror}); {way_out}."
            ) from None
        if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
            raise InputError(
                f"cannot write in {folder} ({error.strerror}), as {what} must; make it writable, "
                "or choose another folder."
            ) from None


def size_of(path: Path) -> int:
    """Return the bytes of all the files in a folder."""
    return sum(file.stat().st_size for file in path.rglob("*") if file.is_file())


@contextmanager
def explained_failures() -> Iterator[None]:
    """Turn the system's errors for a full disk and for a forbidden file into an InputError."""
    try:
        yield
    except OSError as error:
        where = f" at {error.filename}" if error.filename else ""
        # numpy reports a short write in these words, and with no number.
        if error.errno in _FULL or re.fullmatch(r"\d+ requested and \d+ written", str(error)):
            raise NoRoom(
                f"there is no room on the disk{where} ({error}); free some, and run the task again."
            ) from error
        if error.errno in _FORBIDDEN:
            raise InputError(
                f"permission is lacking{where} ({error.strerror}); grant it, or choose another "
                "folder."
            ) from error
        raise


@contextmanager
def temporary_folder(nbytes: float, what: str) -> Iterator[Path]:
    """Yield a folder among the system's temporary ones, which has room for `nbytes`."""
    way_out = "free some, or set TMPDIR to another folder"
    try:
        parent = Path(tempfile.gettempdir())
    except FileNotFoundError:
        raise InputError(f"{what} finds no temporary folder with room; {way_out}.") from None
    if not _WORDLIKE.fullmatch(str(parent.resolve())):
        parent = Path("/tmp")  # CASA's tasks hand this folder to a shell
    require_room(nbytes, parent, what, way_out)
    with tempfile.TemporaryDirectory(prefix="lensmodel-", dir=parent) as folder:
        yield Path(folder)


def require_literal(path: Path) -> None:
    """Refuse a path that casacore would take for another one, or could not take at all."""
    text = os.path.realpath(path)
    for name in _VARIABLE.findall(f"{path} {text}"):
        if os.environ.get(name):
            raise InputError(
                f"CASA would replace ${name} in the path {text} by the environment variable of "
                "that name; rename the file or folder, or unset the variable."
            )
    if "::" in text:
        raise InputError(f"CASA would take '::' in the path {text} to name a subtable; rename it.")
    try:
        text.encode()
    except UnicodeEncodeError:
        raise InputError(
            f"CASA cannot open the path {text!a}, which is not in UTF-8; rename the file or folder."
        ) from None


def is_plain(path: Path) -> bool:
    """Return whether casacore can copy a table from or to this path, with `cp -r 'from' 'to'`."""
    return "'" not in str(path.resolve())


@contextmanager
def plain_output(path: Path, nbytes: float, what: str) -> Iterator[Path]:
    """Yield a path at which CASA can make a table of `nbytes`, which is at `path` in the end."""
    require_room(nbytes, path, what)
    if is_plain(path):
        yield path
        return
    with temporary_folder(nbytes, what) as folder:
        yield folder / "new"
        shutil.move(folder / "new", path)
