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
from casa_lensmodel.tasks.framework.description import Description, Parameter
from casa_lensmodel.tasks.framework.shell import call_text, read_inputs, save_inputs, shell_globals

log = logging.getLogger(__name__)

# The rest are keyword-only, so that a new parameter can go where it belongs in `inp`.
_POSITIONAL = (
    "vis",
    "imagename",
    "lens",
    "image",
    "outputvis",
    "source",
    "table",
    "outdir",
    "results",
    "outfile",
)
# The terminal's codes for the colours that `inp` uses.
_RED = 91
_BLUE = 94


class Task:
    """A callable task. Its work is done by `run` in the module `casa_lensmodel.tasks.<name>`."""

    def __init__(self, description: Description) -> None:
        self._description = description
        self.__name__ = description.name
        # casashell's `taskhelp` reads these two.
        self._info_group_ = description.group
        self._info_desc_ = description.summary
        self.__signature__ = _signature(self._defaults())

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
        if self.__name__ == "lensbatch":  # Each row's own call spells them, for its own sets.
            return values
        return spell_selections(values, values.get("vis"))

    def _from_shell(self) -> dict[str, Any]:
        """Return the values of the shell's variables. Hidden sub-parameters keep their defaults."""
        variables = shell_globals() or {}
        defaults = self._defaults()
        values = {name: to_builtin(variables.get(name, value)) for name, value in defaults.items()}
        with contextlib.suppress(InputError):  # `inp` marks such a value, and the call refuses it
            values = self._respelt(values)
        return {
            name: value if self._description.applies(name, values) else defaults[name]
            for name, value in values.items()
        }

    def __call__(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Check the arguments and run the task. With none, use the shell's variables."""
        from casa_lensmodel.casa.ms.logbook import task_log

        values = self._defaults()
        unknown_names = [name for name in kwargs if name not in values]
        if unknown_names:
            raise unknown(f"parameter of {self.__name__}:", unknown_names[0], values)
        arguments = self.__signature__.bind(*args, **kwargs).arguments
        values |= to_builtin(arguments) if arguments else self._from_shell()
        with task_log(self.__name__, call_text(self.__name__, values)):
            values = self._respelt(values)
            self._description.check(values)
            self._warn_of_ignored(values)
            if shell_globals() is not None:
                with contextlib.suppress(OSError):
                    save_inputs(Path(f"{self.__name__}.last"), self.__name__, values)
            module = importlib.import_module(f"casa_lensmodel.tasks.{self.__name__}")
            return to_builtin(module.run(values))

    def _warn_of_ignored(self, values: dict[str, Any]) -> None:
        """Warn of each sub-parameter that is set, but hidden by the value of its parent."""
        defaults = self._defaults()
        for name, parent in self._description.parents.items():
            if values[name] != defaults[name] and not self._description.applies(name, values):
                log.warning("%s is ignored with %s=%r.", name, parent.name, values[parent.name])

    def inp(self) -> None:
        """Print the current inputs, marking any that the task would refuse."""
        description = self._description
        values = self._from_shell()
        print(f"# {self.__name__} -- {description.summary}")
        for name, parameter in description.parameters.items():
            if description.applies(name, values):
                label = f"   {name}" if name in description.parents else name
                print(_input_line(label, parameter, values[name]))

    def _set_globals(self, values: dict[str, Any]) -> None:
        variables = shell_globals()
        if variables is None:
            raise InputError("default and tget need casashell; in a script, pass arguments.")
        variables.update(self._defaults() | values)

    def set_global_defaults(self) -> None:
        """Set the shell's variables to the defaults, as casashell's `default` asks."""
        self._set_globals({})

    def tget(self, savefile: str | None = None) -> None:
        """Set the shell's variables from a file: by default, that of the last call."""
        last = Path(f"{self.__name__}.last")
        saved = Path(f"{self.__name__}.saved")
        values = {}
        if savefile:
            values = read_inputs(Path(savefile), self._defaults())
        elif last.is_file():
            values = read_inputs(last, self._defaults())
        elif saved.is_file():
            values = read_inputs(saved, self._defaults())
        else:
            print(f"There is no {last}; setting the defaults.")
        self._set_globals(values)

    def tput(self, outfile: str | None = None) -> None:
        """Save the current inputs for `tget`."""
        save_inputs(Path(outfile or f"{self.__name__}.last"), self.__name__, self._from_shell())


def _signature(defaults: dict[str, Any]) -> inspect.Signature:
    parameters = []
    for name, default in defaults.items():
        is_positional = name in _POSITIONAL
        kind = (
            inspect.Parameter.POSITIONAL_OR_KEYWORD
            if is_positional
            else inspect.Parameter.KEYWORD_ONLY
        )
        parameters.append(inspect.Parameter(name, kind, default=default))
    return inspect.Signature(parameters)


def _input_line(label: str, parameter: Parameter, value: Any) -> str:
    """Return a line of `inp`. On a terminal, an invalid value is red and a changed one is blue."""
    wanted = parameter.objection(value)
    note = f"INVALID: give {wanted}" if wanted else parameter.summary
    text = f"{value!r:<23}"
    if sys.stdout.isatty() and (wanted or value != parameter.default):
        colour = _RED if wanted else _BLUE
        text = f"\x1b[{colour}m{text}\x1b[0m"
    return f"{label:<14} = {text} # {note}"


def make_task(name: str) -> Task:
    """Return the task that `xml/<name>.xml` describes.

    `help` reads the docstring of an object's class, so each task has a class of its own.
    """
    description = Description.read(name)
    members = {"__doc__": description.help, "__module__": "casa_lensmodel"}
    return type(name, (Task,), members)(description)
