"""Write the summary figure and the page."""

from __future__ import annotations

from ..report.figures import house_style, make_figure
from ..report.page import make_page
from .saved import read_run
from .shelf import Shelf
from .signed import signed_page, signed_png

REPORT = ("png", "html")
_DPI = 160


def write_report(shelf: Shelf, call: str) -> None:
    """From the products on the shelf."""
    run, pictures = read_run(shelf.stem), {}
    wanted = {"summary": True, "corner": "covariance" in run.result}
    wanted["history"] = bool(run.result["drawing"].get("history"))
    with house_style():
        for name in filter(wanted.get, wanted):
            (figure := make_figure(run, name)).set_dpi(_DPI)
            pictures[name] = signed_png(figure, run.result["task"])
    page = signed_page(make_page(run, pictures, call), run.result["task"])
    with shelf.together():
        for kind, content in zip(REPORT, (pictures["summary"], page), strict=True):
            with shelf.staged(kind) as path:
                path.write_bytes(content)
