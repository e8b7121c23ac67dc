"""Write the table of a sample as LaTeX, HTML, CSV, ECSV or FITS.

The first two are rounded for a reader. The others keep every digit, and the result's own units.
"""

from __future__ import annotations

import hashlib
import io
import os
import re
from collections.abc import Callable, Sequence
from functools import partial
from html import escape
from pathlib import Path

import numpy as np
from astropy.table import Column, MaskedColumn, Table

from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.base.resources import scratch_folder
from casa_lensmodel.base.text import printable
from casa_lensmodel.products.report import html
from casa_lensmodel.products.sample.columns import Measurement, Row, records
from casa_lensmodel.version import __version__

SAMPLE_FORMAT = 1
_CREDIT = f"casa_lensmodel {__version__}"
# For a reader, some units give way to others: the factor, the unit, and that in LaTeX.
_READABLE_UNITS = {
    "Jy": (1e3, "mJy", "mJy"),
    "solMass": (1e-10, "10¹⁰ M☉", r"$10^{10}\,M_\odot$"),
    "K km/s pc2": (1e-9, "10⁹ K km/s pc²", r"$10^9$ K km/s pc$^2$"),
}
_LATEX_HEADINGS = {
    "thetaE": r"$\theta_\mathrm{E}$",
    "slope": r"$\gamma$",
    "q": "$q$",
    "pa": "PA",
    "shear": r"$\Gamma$",
    "shear_pa": r"PA$_\Gamma$",
    "einstein_mass": r"$M_\mathrm{E}$",
    "magnification": r"$\mu$",
    "source_flux": r"$S_\mathrm{source}$",
    "lensed_flux": r"$S_\mathrm{lensed}$",
    "source.half_light_radius": r"$R_{1/2}$",
    "source.half_light_radius_pc": r"$R_{1/2}$",
    "source.brightness_temperature": r"$T_\mathrm{b}$",
    "einstein_radius_pc": r"$R_\mathrm{E}$",
    "dra": r"$\Delta\alpha$",
    "ddec": r"$\Delta\delta$",
    "source.dra": r"$\Delta\alpha_\mathrm{source}$",
    "source.ddec": r"$\Delta\delta_\mathrm{source}$",
    "sets.0.dra": "offset east",
    "sets.0.ddec": "offset north",
    "line.flux": r"$S\,\Delta v$",
    "line.fwhm": "FWHM",
    "line.magnification": r"$\mu_\mathrm{line}$",
    "line.luminosity": "$L'$",
    "source.0.n": "$n$",
    "source.0.vmax": r"$v_\mathrm{max}$",
    "source.0.dispersion": r"$\sigma_v$",
    "log_bayes_factor": r"$\ln B$",
}
_GREEK_NAMES = ("alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta", "theta")
_NOT_IN_LATEX = re.compile("[^ -~À-ÏÑ-Ýß-ïñ-ýÿ]")  # what its default fonts lack
_LATEX_ESCAPES = str.maketrans(
    {letter: "\\" + letter for letter in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}"}
    | {"−": "$-$", "\u2013": "--", "\u2032": "$'$", "\u2033": "$''$", "°": r"$^\circ$"}
    | {letter: f"$\\{name}$" for letter, name in zip("αβγδεζηθ", _GREEK_NAMES, strict=True)}
)
_FORMULA_MARKS = ("=", "+", "-", "@")  # A spreadsheet would compute a cell that starts with one.


def unit_of(rows: Sequence[Row], key: str) -> str:
    """Return the unit of a column, and refuse one whose rows disagree."""
    units = {row.numbers[key].unit for row in rows if key in row.numbers}
    if len(units) > 1:
        raise InputError(f"the column {key!r} mixes the units {sorted(units)}; make two tables.")
    return units.pop() if units else ""


def _readable_unit(rows: Sequence[Row], key: str) -> tuple[float, str, str]:
    unit = unit_of(rows, key)
    return _READABLE_UNITS.get(unit, (1.0, unit, unit))


def rounded(rows: Sequence[Row], key: str) -> tuple[str, list[str]]:
    """Return the unit of a column for a reader, and its cells."""
    scale, unit, _ = _readable_unit(rows, key)
    cells = []
    for number in (row.numbers.get(key, Measurement(None)) for row in rows):
        if number.value is None:
            cells.append("")
        elif number.error:
            cells.append(html.scaled_with_error(number.value, number.error, scale))
        elif isinstance(number.value, int) or abs(scale * number.value) >= 1000:
            cells.append(f"{scale * number.value:.0f}")
        else:
            cells.append(f"{scale * number.value:.4g}")
    return unit, cells


def _latex_number(text: str) -> str:
    mantissa, _, power = text.replace("±", r"\pm").partition("e")
    if power:
        return rf"${mantissa} \times 10^{{{int(power)}}}$"
    return f"${mantissa}$" if text else "--"


def _latex(rows: Sequence[Row], keys: Sequence[str], *, transpose: bool = False) -> bytes:
    """Return a tabular with a line for each run or, to `transpose` it, a column for each."""
    headings = [_LATEX_HEADINGS.get(key, key.translate(_LATEX_ESCAPES)) for key in keys]
    units = [_readable_unit(rows, key)[2] for key in keys]
    columns = [list(map(_latex_number, rounded(rows, key)[1])) for key in keys]
    cells = [
        ["name", "status", *headings],
        ["", "", *(f"({unit})" if unit else "" for unit in units)],
        *(
            [_NOT_IN_LATEX.sub("?", row.name.translate(_LATEX_ESCAPES)), row.status, *numbers]
            for row, *numbers in zip(rows, *columns, strict=True)
        ),
    ]
    nheadings = 2
    if transpose:
        cells = [list(line) for line in zip(*cells, strict=True)]
        cells[0][0] = ""
        nheadings = 1
    texts = [" & ".join(line) + r" \\" for line in cells]
    alignment = "ll" + "c" * (len(cells[0]) - 2)
    lines = [f"% {_CREDIT}. Errors are 1 sigma.", rf"\begin{{tabular}}{{{alignment}}}", r"\hline"]
    lines += [*texts[:nheadings], r"\hline", *texts[nheadings:], r"\hline", r"\end{tabular}", ""]
    return "\n".join(lines).encode()


def html_table(rows: Sequence[Row], keys: Sequence[str]) -> str:
    """Return the rounded table. A unit is an attribute of its heading, which the style shows."""
    columns = [rounded(rows, key) for key in keys]
    headings = "".join(
        f'<th data-unit="{escape(unit)}">{escape(key)}</th>'
        for key, (unit, _) in zip(keys, columns, strict=True)
    )
    lines = [
        html.table_row("td", [row.name, row.status, *(cells[number] for _, cells in columns)])
        for number, row in enumerate(rows)
    ]
    heading = f"<tr><th>name</th><th>status</th>{headings}</tr>"
    return "\n".join(['<table class="sample">', heading, *lines, "</table>"])


def _html(rows: Sequence[Row], keys: Sequence[str]) -> bytes:
    parts = [html_table(rows, keys), html.note(f"Errors are 1σ. {_CREDIT}.")]
    return html.document("A sample of lenses", parts).encode(errors="replace")


def _astropy_table(
    rows: Sequence[Row], keys: Sequence[str], as_text: Callable[[str], str]
) -> Table:
    """Return the table with every digit. `as_text` makes a name safe for the format."""
    table = Table(meta={"FORMAT": SAMPLE_FORMAT, "CREATOR": _CREDIT})
    table["name"] = Column([as_text(printable(row.name)) for row in rows], dtype=str)
    table["status"] = Column([row.status for row in rows], dtype=str)
    content = records(rows, keys)
    for key in keys:
        for name in (key, f"{key}_error"):
            if name in content[0]:
                values = np.array([record[name] for record in content], float)
                table[name] = MaskedColumn(
                    values, mask=np.isnan(values), unit=unit_of(rows, key) or None
                )
    return table


def _ascii(table: Table, kind: str) -> bytes:
    file = io.StringIO()
    table.write(file, format=f"ascii.{kind}")
    return file.getvalue().encode()


def _csv(rows: Sequence[Row], keys: Sequence[str]) -> bytes:
    def as_text(name: str) -> str:
        return f"'{name}" if name.lstrip().startswith(_FORMULA_MARKS) else name

    return _ascii(_astropy_table(rows, keys, as_text), "csv")


def _ecsv(rows: Sequence[Row], keys: Sequence[str]) -> bytes:
    def as_text(name: str) -> str:
        return f"'{name}" if name.lstrip().startswith("#") else name  # It would start a comment.

    return _ascii(_astropy_table(rows, keys, as_text), "ecsv")


def _fits(rows: Sequence[Row], keys: Sequence[str]) -> bytes:
    table = _astropy_table(
        rows, keys, lambda name: name.encode("ascii", "backslashreplace").decode()
    )
    file = io.BytesIO()
    table.write(file, format="fits")
    return file.getvalue()


_WRITERS: dict[str, Callable[[Sequence[Row], Sequence[str]], bytes]] = {
    ".tex": _latex,
    ".csv": _csv,
    ".ecsv": _ecsv,
    ".fits": _fits,
    ".html": _html,
}


class TableFile:
    """The file of a table. Making one refuses a path that could not, or may not, be written.

    A hidden file beside it holds its digest, by which an unedited table is known and replaced.
    """

    def __init__(self, path: Path, overwrite: bool, *, transpose: bool = False) -> None:
        self.path = path
        self._digest_path = path.with_name(f".{path.name}.digest")
        if path.suffix.lower() not in _WRITERS:
            raise InputError(f"{path.name} must end in one of {', '.join(_WRITERS)}.")
        self._writer = _WRITERS[path.suffix.lower()]
        if transpose:
            if self._writer is not _latex:
                raise InputError("transpose is for a .tex table; leave it out.")
            self._writer = partial(_latex, transpose=True)
        if path.is_dir():
            raise InputError(f"{path} is a folder; choose another name.")
        if os.path.lexists(path) and not (overwrite or self._is_unedited()):
            raise InputError(
                f"{path} exists, and is not a table as we left it; use overwrite=True, or choose "
                "another name."
            )

    def _is_unedited(self) -> bool:
        if not (self.path.is_file() and self._digest_path.is_file()):
            return False
        return self._digest_path.read_bytes() == _digest(self.path.read_bytes())

    def write(self, rows: Sequence[Row], keys: Sequence[str]) -> list[Notice]:
        """Replace the file with the whole of a new one, and return any warning about it."""
        content = self._writer(rows, keys)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with scratch_folder(self.path.parent) as folder:
            (folder / "new").write_bytes(content)
            self._digest_path.write_bytes(_digest(content))
            (folder / "new").replace(self.path)
        names = [
            row.name for row in rows if _NOT_IN_LATEX.search(row.name.translate(_LATEX_ESCAPES))
        ]
        if names and self.path.suffix.lower() == ".tex":
            message = f"Plain LaTeX lacks some letters of {names}, which are written as ?."
            return [Notice("name_changed", message)]
        return []


def _digest(content: bytes) -> bytes:
    return f"format {SAMPLE_FORMAT} sha256 {hashlib.sha256(content).hexdigest()}\n".encode()
