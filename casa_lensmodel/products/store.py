"""The store of a task's products.

It decides which existing files may be replaced, and replaces one only with a complete new product.
A product's kind is the suffix of its name, such as "lens.json", or the parameter that names it.
"""

from __future__ import annotations

import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.base.resources import scratch_folder
from casa_lensmodel.base.text import user_path
from casa_lensmodel.casa.edits.derived_set import set_author
from casa_lensmodel.casa.edits.gain_table import gains_author
from casa_lensmodel.casa.images.sky_images import Picture, image_author, stamp_image
from casa_lensmodel.casa.ms.access import held_by_casa, is_writable_folder
from casa_lensmodel.casa.ms.disk import require_literal, require_room
from casa_lensmodel.casa.observation import Observation
from casa_lensmodel.products.lens_file import lens_file_author
from casa_lensmodel.products.provenance import page_author, plot_author
from casa_lensmodel.products.tables import tables_author

_LEAST_BYTES = 100_000  # of a product; an image checks again once its size is known
# The authors whose products a task may replace, if they are not only its own.
# A fit supersedes an inversion, and any task's mask is one that lensmask could have made.
_MAY_REPLACE = {
    "lensmask": ("lensmask", "lensinvert", "lensfit", "lensscan"),
    "lensfit": ("lensinvert", "lensfit"),
}


def _is_image(folder: Path) -> bool:
    return (folder / "logtable").is_dir()


def _is_gain_table(folder: Path) -> bool:
    info = folder / "table.info"
    return info.is_file() and "Type = Calibration" in info.read_text(errors="replace")


@dataclass(frozen=True)
class _Format:
    """How the store judges an existing file that has the name of a product."""

    # This returns the task that made it ("" if none did), and whether it is unedited.
    author: Callable[[Path], tuple[str, bool]]
    # This tells whether `overwrite` may delete a folder that no task made. It must be plainly a
    # product of this format, as any other folder may be the only copy of an observation.
    is_replaceable_folder: Callable[[Path], bool] = lambda folder: False


_MOST_NAME_BYTES = 255  # on the usual file systems
_LONGEST_SUFFIX = len(".band10.checkpoint.json")
_IMAGE = _Format(image_author, _is_image)
# By the last part of a product's kind. Any other product is an image.
_FORMATS = {
    "json": _Format(lens_file_author),
    "fits": _Format(tables_author),
    "gcal": _Format(gains_author, _is_gain_table),
    "residualvis": _Format(set_author),
    "outputvis": _Format(set_author),
    "plotfile": _Format(plot_author),
    "png": _Format(plot_author),
    "html": _Format(page_author),
}


def _format_of(kind: str) -> _Format:
    return _FORMATS.get(kind.rpartition(".")[2], _IMAGE)


def _author(kind: str, path: Path) -> tuple[str, bool]:
    """Return the task that made a product ("" if that is unknown), and whether it is unedited."""
    try:
        return _format_of(kind).author(path)
    except (ValueError, OSError, KeyError, AttributeError):
        return "", False


def _require_short_names(path: Path) -> None:
    """Refuse a path whose name leaves the file system no room for the products' suffixes."""
    *folders, name = (len(os.fsencode(part)) for part in path.parts)
    if name > _MOST_NAME_BYTES - _LONGEST_SUFFIX or max(folders) > _MOST_NAME_BYTES:
        raise InputError(f"{path} has a name that is too long for a file; choose a shorter one.")


@dataclass(frozen=True)
class _Staged:
    """A complete product in a scratch folder, and the path that it will take."""

    staging_path: Path
    path: Path

    def move_into_place(self) -> None:
        """Rename it. Whatever it replaces goes into the scratch folder, to be removed with that."""
        if os.path.lexists(self.path):
            self.path.rename(self.staging_path.with_name("old"))
        self.staging_path.rename(self.path)


class ProductStore:
    """The products of one run of a task. `inputs` are never replaced."""

    def __init__(self, task: str, imagename: str, overwrite: bool, inputs: Iterable[Path]) -> None:
        if not os.path.basename(imagename).strip(". "):
            raise InputError(
                f"imagename is {imagename!r}; give the start of the products' names, as 'j0751'."
            )
        self.task = task
        self.stem = user_path(imagename)
        _require_short_names(self.stem)
        self._overwrite = overwrite
        self._inputs = [path.resolve() for path in inputs]
        self._reserved: dict[Path, str] = {}  # the kind of product at each path
        self._staged: list[_Staged] | None = None  # None outside `together`
        self._scratch_folders = ExitStack()

    def path(self, suffix: str) -> Path:
        """Return the path of the product with this suffix."""
        return self.stem.with_name(f"{self.stem.name}.{suffix}")

    def reserve(self, kind: str, path: Path | None = None) -> Path:
        """Return the path of a product, or raise an `InputError` if it could not be written.

        `path` is for a product that is named by a parameter of its own, which is then its `kind`.
        """
        if path is None:
            path = self.path(kind)
            advice = "choose another imagename"
        else:
            _require_short_names(path)
            advice = f"choose another {kind}"
        folder = next(parent for parent in path.parents if os.path.exists(parent))
        if not is_writable_folder(folder):
            raise InputError(f"cannot write in {folder}; {advice}.")
        require_literal(path)
        unwritten = [other for other in self._reserved if not other.exists()]
        least_bytes = _LEAST_BYTES * (len(unwritten) + 1)
        require_room(least_bytes, folder, f"writing {path.name}", f"free some, or {advice}")
        resolved = path.resolve()
        if self._reserved.setdefault(resolved, kind) != kind:
            raise InputError(f"{path} is also the name of another product; {advice}.")
        for input_path in self._inputs:
            if input_path.is_relative_to(resolved) or resolved.is_relative_to(input_path):
                raise InputError(f"{path} would overwrite the input {input_path}; {advice}.")
        if os.path.lexists(path):
            objection = self._objection(kind, path)
            if objection:
                raise InputError(f"{path} exists, and {objection}, or {advice}.")
        return path

    def is_own(self, kind: str) -> bool:
        """Return whether the product exists, as this task left it."""
        path = self.path(kind)
        return path.exists() and _author(kind, path) == (self.task, True)

    def discard(self, kind: str) -> None:
        """Remove a product of an earlier run, unless it is edited, in use or not a task's."""
        path = self.path(kind)
        if not path.exists():
            return
        _, unedited = _author(kind, path)
        if not unedited:
            return
        if path.is_symlink() or path.is_file():
            path.unlink()
        elif not held_by_casa(path):
            shutil.rmtree(path)

    def _objection(self, kind: str, path: Path) -> str:
        """Return why an existing file may not be replaced, and the way out; or "" if it may."""
        if held_by_casa(path):
            return "is open in a CASA tool; close it with ia.close() or tb.close()"
        author, unedited = _author(kind, path)
        if not author and path.is_dir() and not _format_of(kind).is_replaceable_folder(path):
            return "is a folder or a Measurement Set that no task here made; remove it yourself"
        if self._overwrite or (unedited and author in _MAY_REPLACE.get(self.task, [self.task])):
            return ""
        if not author:
            reason = "was not made by casa_lensmodel"
        elif unedited:
            reason = f"is a product of {author}"
        else:
            reason = f"was edited after {author} made it"
        return f"{reason}; use overwrite=True"

    def put_picture(self, suffix: str, picture: Picture, observation: Observation) -> None:
        """Write a picture as a CASA image that is signed by the task."""
        with self.staged(suffix) as path:
            picture.write(path, observation)
            stamp_image(path, self.task)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Make the products that are staged in the body all take their places at its end.

        If the body fails, none does.
        """
        with self._scratch_folders:
            self._staged = []
            try:
                yield
                for product in self._staged:
                    product.move_into_place()
            finally:
                self._staged = None

    @contextmanager
    def staged(self, kind: str, path: Path | None = None) -> Iterator[Path]:
        """Yield a path to write at; on success, what is there takes the place of the product."""
        with self.together() if self._staged is None else nullcontext():
            path = self.reserve(kind, path)
            path.parent.mkdir(parents=True, exist_ok=True)
            folder = self._scratch_folders.enter_context(scratch_folder(path.parent))
            staging_path = folder / "new"
            yield staging_path
            assert self._staged is not None
            self._staged.append(_Staged(staging_path, path))
