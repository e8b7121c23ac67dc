"""Write the summary figure and the page."""

from __future__ import annotations

from casa_lensmodel.products.provenance import signed_page, signed_png
from casa_lensmodel.products.report.figures import NEEDS, house_style, make_figure
from casa_lensmodel.products.report.page import make_page
from casa_lensmodel.products.report.scan_page import make_scan_page
from casa_lensmodel.products.saved import read_run, read_scan
from casa_lensmodel.products.store import ProductStore

REPORT = ("png", "html")
_DPI = 160


def write_report(store: ProductStore, call: str) -> None:
    """From the products on the shelf."""
    run, pictures = read_run(store.stem), {}
    wanted = {"summary": True, "corner": "covariance" in run.result}
    wanted["history"] = bool(run.result["drawing"].get("history"))
    wanted |= {name: key in run.result for name, key in NEEDS.items()}
    with house_style():
        for name in filter(wanted.get, wanted):
            (figure := make_figure(run, name)).set_dpi(_DPI)
            pictures[name] = signed_png(figure, run.result["task"])
    _put(store, "", pictures["summary"], make_page(run, pictures, call))


def write_scan_report(store: ProductStore, mode: str, call: str) -> None:
    run = read_scan(store.stem, mode)
    with house_style():
        (figure := make_figure(run, mode)).set_dpi(_DPI)
        png = signed_png(figure, store.task)
    _put(store, f"{mode}.", png, make_scan_page(run, png, call))


def _put(store: ProductStore, prefix: str, png: bytes, page: str) -> None:
    with store.together():
        for kind, content in zip(REPORT, (png, signed_page(page, store.task)), strict=True):
            with store.staged(prefix + kind) as path:
                path.write_bytes(content)
