"""Write the summary figure and the page."""

from __future__ import annotations

from casa_lensmodel.products.provenance import signed_page, signed_png
from casa_lensmodel.products.report.figures import NEEDS, house_style, make_figure
from casa_lensmodel.products.report.page import make_page
from casa_lensmodel.products.report.restored import has_specks
from casa_lensmodel.products.report.run import Run
from casa_lensmodel.products.report.scan_page import make_scan_page
from casa_lensmodel.products.saved import read_run, read_scan
from casa_lensmodel.products.store import ProductStore

REPORT = ("png", "html")
_DPI = 160


def write_report(store: ProductStore, call: str) -> None:
    """Write the report of an inversion or a fit, from the products that are in the store.

    `call` is the text of the call that would reproduce the run.
    """
    run = read_run(store.stem)
    names = ["summary"]
    if has_specks(run):
        names.append("cutouts")
    if "covariance" in run.result:
        names.append("corner")
    if run.result["drawing"].get("history"):
        names.append("history")
    names += [name for name, key in NEEDS.items() if key in run.result]
    pictures = {name: _png(run, name, run.result["task"]) for name in names}
    _write_files(store, "", pictures["summary"], make_page(run, pictures, call))


def write_scan_report(store: ProductStore, mode: str, call: str) -> None:
    """Write the report of a scan, from the products that are in the store."""
    run = read_scan(store.stem, mode)
    png = _png(run, mode, store.task)
    _write_files(store, f"{mode}.", png, make_scan_page(run, png, call))


def _png(run: Run, name: str, task: str) -> bytes:
    """Return the figure of this name as a PNG file."""
    with house_style():
        figure = make_figure(run, name)
        figure.set_dpi(_DPI)
        return signed_png(figure, task)


def _write_files(store: ProductStore, prefix: str, png: bytes, page: str) -> None:
    """Write the figure and the page together; `prefix` goes before their suffixes."""
    with store.together():
        for kind, content in zip(REPORT, (png, signed_page(page, store.task)), strict=True):
            with store.staged(prefix + kind) as path:
                path.write_bytes(content)
