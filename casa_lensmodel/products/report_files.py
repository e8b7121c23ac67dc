"""Write the summary figure and the page."""

from __future__ import annotations

from ..report.figures import NEEDS, house_style, make_figure
from ..report.page import make_page
from ..report.scan_page import make_scan_page
from .saved import read_run, read_scan
from .shelf import Shelf
from .signed import signed_page, signed_png

REPORT = ("png", "html")
_DPI = 160


def write_report(shelf: Shelf, call: str) -> None:
    """From the products on the shelf."""
    run, pictures = read_run(shelf.stem), {}
    wanted = {"summary": True, "corner": "covariance" in run.result}
    wanted["history"] = bool(run.result["drawing"].get("history"))
    wanted |= {name: key in run.result for name, key in NEEDS.items()}
    with house_style():
        for name in filter(wanted.get, wanted):
            (figure := make_figure(run, name)).set_dpi(_DPI)
            pictures[name] = signed_png(figure, run.result["task"])
    _put(shelf, "", pictures["summary"], make_page(run, pictures, call))


def write_scan_report(shelf: Shelf, mode: str, call: str) -> None:
    run = read_scan(shelf.stem, mode)
    with house_style():
        (figure := make_figure(run, mode)).set_dpi(_DPI)
        png = signed_png(figure, shelf.task)
    _put(shelf, f"{mode}.", png, make_scan_page(run, png, call))


def _put(shelf: Shelf, prefix: str, png: bytes, page: str) -> None:
    with shelf.together():
        for kind, content in zip(REPORT, (png, signed_page(page, shelf.task)), strict=True):
            with shelf.staged(prefix + kind) as path:
                path.write_bytes(content)
