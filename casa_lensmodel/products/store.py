"""Where products go: what may be replaced, and replacing it only with something whole."""

from __future__ import annotations

import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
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
# A fit supersedes an inversion, and any task's mask is one that lensmask could have made.
_MAY_REPLACE = {
    "lensmask": ("lensmask", "lensinvert", "lensfit", "lensscan"),
    "lensfit": ("lensinvert", "lensfit"),
}
_AUTHORS: dict[str, Callable[[Path], tuple[str, bool]]] = {
    "json": lens_file_author,
    "fits": tables_author,
    "gcal": gains_author,
    "residualvis": set_author,
    "outputvis": set_author,
    "plotfile": plot_author,
    "png": plot_author,
    "html": page_author,
}


def _author(kind: str, path: Path) -> tuple[str, bool]:
    try:
        return _AUTHORS.get(kind.rpartition(".")[2], image_author)(path)
    except (ValueError, OSError, KeyError, AttributeError):
        return "", False


class ProductStore:
    """The products of one run of a task. `inputs` are never replaced."""

    def __init__(self, task: str, imagename: str, overwrite: bool, inputs: Iterable[Path]) -> None:
        if not os.path.basename(imagename).strip(". "):
            raise InputError(
                f"imagename is {imagename!r}; give the start of the products' names, as 'j0751'."
            )
        self.task, self._overwrite = task, overwrite
        self.stem = user_path(imagename)
        self._waiting: list[tuple[Path, Path]] | None = None
        self._kinds: dict[Path, str] = {}
        self._inputs = [path.resolve() for path in inputs]

    def path(self, suffix: str) -> Path:
        return self.stem.with_name(f"{self.stem.name}.{suffix}")

    def reserve(self, kind: str, path: Path | None = None) -> Path:
        """Refuse a product that cannot be written; `path` is for one that has its own name."""
        path, rename = path or self.path(kind), "imagename" if path is None else kind
        folder = next(parent for parent in path.parents if os.path.exists(parent))
        if not is_writable_folder(folder):
            raise InputError(f"cannot write in {folder}; choose another {rename}.")
        require_literal(path)
        unwritten = sum(not each.exists() for each in self._kinds) + 1
        way_out = f"free some, or choose another {rename}"
        require_room(_LEAST_BYTES * unwritten, folder, f"writing {path.name}", way_out)
        if self._kinds.setdefault(path.resolve(), kind) != kind:
            raise InputError(
                f"{path} is also the name of another product; choose another {rename}."
            )
        for given in self._inputs:
            if given.is_relative_to(path.resolve()) or path.resolve().is_relative_to(given):
                raise InputError(
                    f"{path} would overwrite the input {given}; choose another {rename}."
                )
        if os.path.lexists(path) and (objection := self._objection(kind, path)):
            raise InputError(f"{path} exists, and {objection} choose another {rename}.")
        return path

    def is_own(self, kind: str) -> bool:
        """Whether the product exists, as this task left it."""
        path = self.path(kind)
        return path.exists() and _author(kind, path) == (self.task, True)

    def discard(self, kind: str) -> None:
        """Remove what describes an earlier run, unless it is edited, in use or not a task's."""
        if (path := self.path(kind)).exists() and _author(kind, path)[1]:
            if path.is_symlink() or path.is_file():
                path.unlink()
            elif not held_by_casa(path):
                shutil.rmtree(path)

    def _objection(self, kind: str, path: Path) -> str:
        if held_by_casa(path):
            return "is open in a CASA tool; close it with ia.close() or tb.close(), or"
        author, unedited = _author(kind, path)
        # Not even `overwrite` deletes what may be the only copy of an observation.
        is_image = (path / "logtable").is_dir() and kind.rpartition(".")[2] not in _AUTHORS
        is_gains = kind.endswith("gcal") and (path / "table.info").is_file()
        is_gains = is_gains and "Type = Calibration" in (path / "table.info").read_text(
            errors="replace"
        )
        if not author and path.is_dir() and not (is_image or is_gains):
            return "is a folder or a Measurement Set that no task here made; remove it yourself, or"
        if self._overwrite or (unedited and author in _MAY_REPLACE.get(self.task, [self.task])):
            return ""
        if not author:
            reason = "was not made by casa_lensmodel"
        else:
            reason = (
                f"is a product of {author}" if unedited else f"was edited after {author} made it"
            )
        return f"{reason}; use overwrite=True, or"

    def put_picture(self, suffix: str, picture: Picture, observation: Observation) -> None:
        with self.staged(suffix) as path:
            picture.write(path, observation)
            stamp_image(path, self.task)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Products staged in the body all take their places at its end, or none does."""
        with ExitStack() as self._folders:
            self._waiting = []
            try:
                yield
                for new, path in self._waiting:
                    if os.path.lexists(path):
                        path.rename(new.with_name("old"))
                    new.rename(path)
            finally:
                self._waiting = None

    @contextmanager
    def staged(self, kind: str, path: Path | None = None) -> Iterator[Path]:
        """Yields a path to write at; on success that takes the place of the product."""
        with self.together() if self._waiting is None else nullcontext():
            path = self.reserve(kind, path)
            path.parent.mkdir(parents=True, exist_ok=True)
            yield (new := self._folders.enter_context(scratch_folder(path.parent)) / "new")
            assert self._waiting is not None
            self._waiting.append((new, path))
