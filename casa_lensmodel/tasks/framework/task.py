"""A CASA task: a plain function in a script, and all that `inp`, `go` and the rest need."""

from __future__ import annotations

import contextlib
import copy
import importlib
import inspect
import logging
import sys
from pathlib import Path
from typing import Any

from casa_lensmodel.base.builtin_values import to_builtin
from casa_lensmodel.base.errors import InputError, unknown
from casa_lensmodel.tasks.framework.description import Description
from casa_lensmodel.tasks.framework.shell import call_text, read_inputs, save_inputs, shell_globals

log = logging.getLogger(__name__)

# The rest are keyword-only, so that a new parameter can go where it belongs in `inp`.
_POSITIONAL = ("vis", "imagename", "lens", "image", "outputvis", "source")


class Task:
    """Its work is the function `run` of the module of the same name in this package."""

    def __init__(self, description: Description) -> None:
        self._description, self.__name__ = description, description.name
        self._info_group_, self._info_desc_ = description.group, description.summary
        kinds = (inspect.Parameter.KEYWORD_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
        self.__signature__ = inspect.Signature([
            inspect.Parameter(name, kinds[name in _POSITIONAL], default=default)
            for name, default in self._defaults().items()
        ])  # fmt: skip

    def __repr__(self) -> str:
        return f"<CASA task {self.__name__}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return make_task, (self.__name__,)

    def _defaults(self) -> dict[str, Any]:
        parameters = self._description.parameters
        return {name: copy.copy(parameter.default) for name, parameter in parameters.items()}

    def _respelt(self, values: dict[str, Any]) -> dict[str, Any]:
        """Return the values with options in their usual case, and selections in CASA's syntax."""
        from casa_lensmodel.casa.ms.selection import spell_selections

        parameters = self._description.parameters
        values = {name: parameters[name].respelt(value) for name, value in values.items()}
        return spell_selections(values, values.get("vis"))

    def _from_shell(self) -> dict[str, Any]:
        variables, defaults = shell_globals() or {}, self._defaults()
        values = {name: to_builtin(variables.get(name, value)) for name, value in defaults.items()}
        with contextlib.suppress(InputError):  # `inp` marks such a value, and the call refuses it
            values = self._respelt(values)
        applies = self._description.applies
        return {name: (values if applies(name, values) else defaults)[name] for name in values}

    def __call__(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        from casa_lensmodel.casa.ms.logbook import task_log

        values = self._defaults()
        for name in kwargs.keys() - values.keys():
            raise unknown(f"parameter of {self.__name__}:", name, values)
        given = self.__signature__.bind(*args, **kwargs).arguments
        values |= to_builtin(given) if given else self._from_shell()
        with task_log(self.__name__, call_text(self.__name__, values)):
            values = self._respelt(values)
            self._description.check(values)
            for name, (parent, _) in self._description.parents.items():
                if values[name] != self._defaults()[name] and not self._description.applies(
                    name, values
                ):
                    log.warning("%s is ignored with %s=%r.", name, parent, values[parent])
            if shell_globals() is not None:
                with contextlib.suppress(OSError):
                    save_inputs(Path(f"{self.__name__}.last"), self.__name__, values)
            return to_builtin(
                importlib.import_module(f"casa_lensmodel.tasks.{self.__name__}").run(values)
            )

    def inp(self) -> None:
        """Print the current inputs, marking any that the task would refuse."""
        description, values = self._description, self._from_shell()
        print(f"# {self.__name__} -- {description.summary}")
        for name, parameter in description.parameters.items():
            if description.applies(name, values):
                label = f"   {name}" if name in description.parents else name
                text, note = f"{values[name]!r:<23}", parameter.summary
                if wanted := parameter.objection(values[name]):
                    note = f"INVALID: give {wanted}"
                if sys.stdout.isatty() and (wanted or values[name] != parameter.default):
                    text = f"\x1b[{91 if wanted else 94}m{text}\x1b[0m"
                print(f"{label:<14} = {text} # {note}")

    def _set_globals(self, values: dict[str, Any]) -> None:
        variables = shell_globals()
        if variables is None:
            raise InputError("default and tget need casashell; in a script, pass arguments.")
        variables.update(self._defaults() | values)

    def set_global_defaults(self) -> None:
        self._set_globals({})

    def tget(self, savefile: str | None = None) -> None:
        """Set the shell's variables from a file: by default, that of the last call."""
        usual = [Path(f"{self.__name__}.{end}") for end in ("last", "saved")]
        found = [Path(savefile)] if savefile else [path for path in usual if path.is_file()]
        if not found:
            print(f"There is no {usual[0]}; setting the defaults.")
        self._set_globals(read_inputs(found[0], self._defaults()) if found else {})

    def tput(self, outfile: str | None = None) -> None:
        """Save the current inputs for `tget`."""
        save_inputs(Path(outfile or f"{self.__name__}.last"), self.__name__, self._from_shell())


def make_task(name: str) -> Task:
    """`help` reads the docstring of an object's class, so each task has a class of its own."""
    description = Description.read(name)
    members = {"__doc__": description.help, "__module__": "casa_lensmodel"}
    return type(name, (Task,), members)(description)
