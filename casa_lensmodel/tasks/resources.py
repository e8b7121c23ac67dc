"""What a modelling task holds while it runs: workers, and scratch folders."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from casa_lensmodel.base.resources import scratch_folder
from casa_lensmodel.numerics.parallel.choice import make_executor
from casa_lensmodel.numerics.parallel.executor import Executor
from casa_lensmodel.products.store import ProductStore
from casa_lensmodel.tasks.config.modelling import ModellingConfig


@dataclass(frozen=True)
class TaskResources:
    """The workers of a running task, and the maker of its scratch folders."""

    executor: Executor
    _products_folder: Path
    _cleanups: ExitStack

    def new_folder(self) -> Path:
        """Return a scratch folder beside the products, which is removed when the task ends."""
        self._products_folder.mkdir(parents=True, exist_ok=True)
        return self._cleanups.enter_context(scratch_folder(self._products_folder))


@contextmanager
def task_resources(config: ModellingConfig, store: ProductStore) -> Iterator[TaskResources]:
    """Start the workers that the configuration asks for, and free everything at the end."""
    executor = make_executor(config.cluster, config.source.options.nthreads)
    with ExitStack() as cleanups, closing(executor):
        yield TaskResources(executor, store.stem.parent, cleanups)
