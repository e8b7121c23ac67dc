"""What CASA's shell keeps of a task: global variables, and `.last` files."""

from __future__ import annotations

import ast
import inspect
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from casa_lensmodel.base.builtin_values import to_builtin
from casa_lensmodel.base.errors import InputError, unknown
from casa_lensmodel.base.text import read_text


def shell_globals() -> dict[str, Any] | None:
    """Return the user's variables if the caller is running in casashell, or else None."""
    frame = inspect.currentframe()
    while frame is not None and "__casashell_state__" not in frame.f_globals:
        frame = frame.f_back
    return frame.f_globals if frame else None


def call_text(task: str, values: Mapping[str, Any]) -> str:
    """Return a call as CASA writes it in the log and in `.last` files."""
    return f"{task}( {', '.join(f'{name}={value!r}' for name, value in values.items())} )"


def save_inputs(path: Path, task: str, values: Mapping[str, Any]) -> None:
    """Write a `.last` file: an assignment for each parameter, then the call as a comment."""
    values = to_builtin(values, finite=True)
    lines = [f"{name:<15} = {value!r}" for name, value in values.items()]
    path.write_text("\n".join([*lines, f"#{call_text(task, values)}", ""]), encoding="utf-8")


def read_inputs(path: Path, names: Collection[str]) -> dict[str, Any]:
    """Return the assignments of a `.last` file. CASA runs such a file; this reads only literals."""
    way_out = "each line must be `parameter = value`, with a literal value"
    try:
        statements = ast.parse(inspect.cleandoc("\n" + read_text(path))).body
    except (RecursionError, MemoryError):  # as Python's parser says that it is nested too deeply
        raise InputError(f"{path} is nested too deeply; {way_out}.") from None
    except (OSError, SyntaxError, ValueError) as error:
        raise InputError(f"cannot read {path} ({error}); {way_out}.") from None
    values = {}
    for statement in statements:
        unreadable = InputError(f"cannot read line {statement.lineno} of {path}; {way_out}.")
        match statement:
            case ast.Assign(targets=[ast.Name(id=name)], value=value):
                if name not in (*names, "taskname"):
                    raise unknown(f"parameter in {path}:", name, names)
                try:
                    values[name] = to_builtin(ast.literal_eval(value))
                except (ValueError, TypeError, RecursionError):
                    raise unreadable from None
            case _:
                raise unreadable
    values.pop("taskname", None)
    return values
