"""Run a task, or the demo, the doctor or an export, from a shell."""

from __future__ import annotations

import argparse
import contextlib
import json
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import casa_lensmodel
from casa_lensmodel.api.exporting import FORMATS
from casa_lensmodel.base.builtin_values import to_builtin
from casa_lensmodel.base.errors import EvaluationError, InputError
from casa_lensmodel.command.demo import run_demo
from casa_lensmodel.command.doctor import run_doctor
from casa_lensmodel.tasks.framework.description import Description
from casa_lensmodel.tasks.framework.words import parse_arguments

TASKS = (
    "lensflag",
    "lensnoise",
    "lensmask",
    "lensinvert",
    "lensfit",
    "lensscan",
    "lenssim",
    "lensbatch",
    "lenstable",
)
# The exit codes.
DONE = 0
FAILED = 1
BAD_INPUT = 2
IN_DOUBT = 3
INTERRUPTED = 130
_EPILOG = """\
A task takes name=value words, and prints its result as JSON:
  casa-lensmodel lensfit vis=j0751.ms imagename=j0751 fixed='{slope: 2}'
  casa-lensmodel lensfit --help

Exit codes: 0 done; 1 failed; 2 bad input; 3 the fit did not converge; 130 interrupted."""


def _parser() -> argparse.ArgumentParser:
    """Return the parser of the commands that are not tasks. It lists the tasks for --help."""
    parser = argparse.ArgumentParser(
        prog="casa-lensmodel",
        description="Model strong gravitational lenses on the visibilities.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "--version", action="version", version=f"casa_lensmodel {casa_lensmodel.__version__}"
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name in TASKS:
        commands.add_parser(name, help=Description.read(name).summary)
    demo = commands.add_parser("demo", help="Simulate a small lens and model it")
    demo.add_argument("folder", nargs="?", type=Path, help="a new folder to work in")
    commands.add_parser("doctor", help="Say which back ends work, and how to get the others")
    export = commands.add_parser("export", help="Write a lens, or its curves, for another program")
    export.add_argument("lens", help="a .lens.json file")
    export.add_argument("format", type=str.lower, choices=FORMATS)
    export.add_argument("path")
    export.add_argument("--overwrite", action="store_true")
    return parser


def _summarise(fit: dict[str, Any]) -> None:
    """Print a fit's values, with their errors, to the standard error."""
    from casa_lensmodel.products.report.html import with_error

    values = fit.get("lens", {}) | {"magnification": fit.get("magnification")}
    errors = {key: error for key, error in fit.get("errors", {}).items() if error and key in values}
    lines = [f"{key:14}{with_error(values[key], error)}" for key, error in errors.items()]
    page = fit.get("products", {}).get("html")
    outcome = f"converged: {fit['converged']}"
    if page:
        outcome += f"; the report is {page}"
    lines.append(outcome)
    print("\n".join(lines), file=sys.stderr)


def _run_task(name: str, words: Sequence[str]) -> int:
    """Run a task, print its result as JSON, and return the exit code."""
    description = Description.read(name)
    if {"-h", "--help"} & set(words):
        print(f"usage: casa-lensmodel {name} name=value ...\n\n{description.help}")
        return DONE
    arguments = parse_arguments(description, words)
    if not arguments:
        raise InputError(f"{name} needs name=value words; see casa-lensmodel {name} --help.")
    with contextlib.redirect_stdout(sys.stderr):
        result = getattr(casa_lensmodel, name)(**arguments)
    print(json.dumps(to_builtin(result, finite=True), indent=2))
    if "converged" in result:
        _summarise(result)
    statuses = {row["status"] for row in result["rows"]} if name == "lensbatch" else set()
    return DONE if result.get("converged", True) and statuses <= {"converged"} else IN_DOUBT


def _run(words: Sequence[str]) -> int:
    """Run the command that the words name, and return the exit code."""
    if words and words[0] in TASKS:
        return _run_task(words[0], words[1:])
    options = _parser().parse_args(words)
    if options.command == "doctor":
        warnings.simplefilter("ignore")
        return DONE if run_doctor() else FAILED
    if options.command == "export":
        casa_lensmodel.export_lens(
            options.lens, options.format, options.path, overwrite=options.overwrite
        )
        return DONE
    if options.folder and options.folder.exists():
        raise InputError(f"{options.folder} exists; name a new folder.")
    return DONE if run_demo(options.folder)["converged"] else IN_DOUBT


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code.

    An error that is not caught here is a fault of the package, and keeps its traceback.
    """
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: print(f"warning: {text}", file=sys.stderr)
            return _run(sys.argv[1:] if arguments is None else arguments)
    except KeyboardInterrupt:
        print("casa-lensmodel: interrupted", file=sys.stderr)
        return INTERRUPTED
    except (InputError, EvaluationError, ImportError, OSError, MemoryError) as error:
        print(f"casa-lensmodel: {str(error) or 'the memory ran out'}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else FAILED
