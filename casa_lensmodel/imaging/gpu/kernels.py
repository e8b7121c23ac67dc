"""Compile and launch our own CUDA kernels."""

from __future__ import annotations

import math
from dataclasses import dataclass
from importlib import resources
from typing import Any

import numpy as np

_THREADS = 128  # in one block
_MOST_BLOCKS = 4096  # in one launch


@dataclass(frozen=True)
class Program:
    """A CUDA file of this package, and the values of the constants that it leaves undefined."""

    filename: str
    constants: dict[str, float]

    @property
    def source(self) -> str:
        """The file's text, after the definitions of its constants."""
        lines = [f"#define {name} {value!r}\n" for name, value in self.constants.items()]
        return "".join(lines) + resources.files(__package__).joinpath(self.filename).read_text()


class Kernels:
    """The kernels of a `program` on the current device. CuPy compiles each source only once."""

    def __init__(self, cupy: Any, program: Program) -> None:
        self._module = cupy.RawModule(code=program.source)
        self._functions: dict[str, Any] = {}

    def launch(self, name: str, count: int, *arguments: Any) -> None:
        """Run a kernel whose threads share `count` pieces of work between them.

        The `arguments` are contiguous arrays on the device, and integers of at most 32 bits.
        """
        if name not in self._functions:
            self._functions[name] = self._module.get_function(name)
        blocks = min(math.ceil(count / _THREADS), _MOST_BLOCKS)
        typed = tuple(np.int32(each) if isinstance(each, int) else each for each in arguments)
        self._functions[name]((blocks,), (_THREADS,), typed)
