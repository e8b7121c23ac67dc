"""The `casa-lensmodel` command."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

from .errors import InputError
from .version import __version__


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="casa-lensmodel")
    parser.add_argument("--version", action="version", version=f"casa_lensmodel {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="simulate a small lens and model it")
    demo.add_argument("folder", nargs="?", type=Path, help="a new folder to work in")
    folder = parser.parse_args(arguments).folder
    if folder and folder.exists():
        parser.error(f"{folder} exists; name a new folder")
    from .demo import run_demo

    try:
        return 0 if run_demo(folder)["converged"] else 1
    except (InputError, ImportError, OSError) as error:
        parser.exit(1, f"casa-lensmodel: {error}\n")
