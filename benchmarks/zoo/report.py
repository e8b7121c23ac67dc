"""The benchmark's targets, and the tables that compare the records with them."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from .cases import Case
from .folder import Folder, read_json
from .markdown import (
    Figure,
    bias,
    figures_table,
    known,
    largest,
    mean_at_least,
    none_of,
    number,
    pull_rms,
    share_of,
    table,
)
from .measures import (
    KEYS,
    LENS_KEYS,
    RADIUS,
    Run,
    difference,
    lenstronomy_images,
    paired_images,
    source_error,
)

_LENSED_GROUPS = ("survey", "clumpy", "images", "quasar", "jet")
_STATUSES = ("finished", "refused", "crashed", "timed out")
# From design.md of the shared material: the source's error with adaptive=True, and the least of
# any of its priors.
_DESIGN_ERRORS = {
    "survey2": (0.20, 0.18),
    "survey4": (0.27, 0.11),
    "clumpy1": (0.14, 0.14),
    "clumpy2": (0.29, 0.27),
    "clumpy3_spiral": (0.14, 0.13),
    "clumpy4_3c353": (0.39, 0.39),
}
# The Gaussian fits of SPT0346-52 in data/README.md of the shared material. Each value has its
# error or, where none is given, NaN.
_ALMA_GAUSSIAN = {
    "thetaE": (0.967, 0.007),
    "q": (0.479, 0.026),
    "pa": (69.3, 0.9),
    "dra": (0.602, np.nan),
    "ddec": (-0.305, np.nan),
    "shear": (0.121, np.nan),
    "shear_pa": (35.0, np.nan),
    "magnification": (5.18, 0.11),
    "source.0.fwhm": (0.231, 0.007),
    "source.0.q": (0.75, np.nan),
    "source.0.flux": (2.60e-3, np.nan),
}
_CO_GAUSSIAN = {
    "magnification": (9.6, np.nan),
    "source.0.fwhm": (0.29, 0.04),
    "source.0.flux": (0.239e-3, 0.015e-3),
}
# Magnifications and delays count as equal to lenstronomy's within this share.
_EQUAL = 1e-3


def _pair_means(runs: list[Run], key: str, relative: bool) -> list[float]:
    """Return the mean error of each mock and its mirror, where both have a record."""
    pairs = defaultdict(list)
    for run in runs:
        miss = run.relative_miss(key) if relative else run.miss(key)
        pairs[replace(run.case.data, mirror=False)].append(miss)
    return [np.mean(pair) for pair in pairs.values() if len(pair) == 2]


def _biases(runs: list[Run], limits: dict[str, float | None], which: str = "") -> list[Figure]:
    figures = []
    for key, limit in limits.items():
        relative = key not in LENS_KEYS
        means = _pair_means(runs, key, relative)
        figures.append(bias(f"bias of {key}{which}", means, limit, ".1%" if relative else ".3f"))
    return figures


def _survey(runs: list[Run]) -> str:
    limits = {"magnification": 0.05, RADIUS: 0.10, "q": 0.04}
    figures = [none_of("refused or failed", [not run.result for run in runs])]
    figures += _biases(runs, limits)
    for which, faint in ((", bright half", False), (", faint half", True)):
        half = [run for run in runs if run.case.data.faint == faint]
        figures += _biases(half, dict.fromkeys(limits), which)
    return figures_table(figures)


def _sersic(folder: Folder, runs: list[Run]) -> str:
    ratios = defaultdict(list)
    for run in runs:
        for name, bound in read_json(folder.data(run.case, ".bounds.json")).items():
            key = name.replace("source.", "source.0.")
            ratios[key].append(run.error(key) / bound)
    figures = [none_of("refused or failed", [not run.result for run in runs])]
    for key, values in ratios.items():
        array, name = known(values), f"error of {key} over its bound: median (range)"
        if array.size == 0:
            figures.append(Figure(name, "-", 0, "at most 1.3"))
            continue
        text = f"{np.median(array):.2f} ({array.min():.2f} to {array.max():.2f})"
        figures.append(Figure(name, text, array.size, "at most 1.3", bool(np.median(array) <= 1.3)))
    return figures_table(figures)


def _structured(runs: list[Run]) -> str:
    failed = none_of("refused or failed", [not run.result for run in runs])
    limits = {"magnification": 0.04, RADIUS: 0.08, "slope": 0.02}
    return figures_table([failed, *_biases(runs, limits)])


def _source(folder: Folder, runs: list[Run]) -> str:
    figures = []
    for run in runs:
        adaptive, best = _DESIGN_ERRORS[run.case.data.name]
        name = f"{run.case.name}: source's error; residual's rms; radius"
        error = source_error(folder, run) if run.result else np.nan
        text = f"{number(error, '.3f')}; {number(run.value('residual_rms_in'))}; "
        text += number(run.relative_miss(RADIUS), "+.1%")
        if run.case.variant == "adaptive":
            figures.append(Figure(name, text, 1, f"(design.md has {adaptive})"))
        else:  # design.md gives two decimals
            figures.append(Figure(name, text, 1, f"at most {best}", round(error, 2) <= best))
    return figures_table(figures)


def _lens_within(run: Run, sigmas: float) -> bool:
    return bool(abs(run.worst_pull()[1]) <= sigmas)


def _true_image_pairs(runs: list[Run]) -> list[tuple[dict, dict]]:
    return [
        pair
        for run in runs
        for pair in paired_images(run.result.get("images", []), run.truth["images"])
    ]


def _wrong_image_count(runs: list[Run]) -> Figure:
    wrong = [len(run.result.get("images", [])) != len(run.truth["images"]) for run in runs]
    return none_of("with the wrong number of images", wrong)


def _against_lenstronomy(runs: list[Run]) -> list[Figure]:
    magnifications, delays, miscounted = [], [], []
    for run in runs:
        fitted = run.result.get("images", [])
        if not fitted:
            continue
        reference = lenstronomy_images(run)
        miscounted.append(len(reference) != len(fitted))
        for ours, theirs in paired_images(fitted, reference):
            longest = max(image["delay_days"] for image in reference) or np.nan
            magnifications.append(ours["magnification"] / theirs["magnification"] - 1)
            delays.append((ours.get("delay_days", np.inf) - theirs["delay_days"]) / longest)
    return [
        none_of("with another number of images than lenstronomy's", miscounted),
        largest("magnification over lenstronomy's, less 1", magnifications, _EQUAL, ".1e"),
        largest("delay less lenstronomy's, over the longest", delays, _EQUAL, ".1e"),
    ]


def _quasar(runs: list[Run]) -> str:
    within = [_lens_within(run, 3) for run in runs]
    figures = [share_of("within 3σ in every lens key", within, 11, 12), _wrong_image_count(runs)]
    pairs = _true_image_pairs(runs)
    for key in ("dra", "ddec", "flux"):
        pulls = [(ours[key] - true[key]) / (ours["errors"][key] or np.nan) for ours, true in pairs]
        figures.append(pull_rms(f"rms pull of the images' {key}", pulls))
        figures.append(largest(f"worst pull of the images' {key}", pulls, None))
    return figures_table(figures + _against_lenstronomy(runs))


def _jet(runs: list[Run]) -> str:
    fluxes = [ours["flux"] / true["flux"] - 1 for ours, true in _true_image_pairs(runs)]
    radii = [run.relative_miss("thetaE") for run in runs]
    figures = [
        none_of("failed, or beyond 3σ in a lens key", [not _lens_within(run, 3) for run in runs]),
        largest("worst error of thetaE", radii, 0.01, ".2%"),
        _wrong_image_count(runs),
        largest("worst error of the flux of an image of the core", fluxes, 0.02, ".2%"),
        largest("highest residual, σ", [run.value("residual_peak") for run in runs], 6, ".1f"),
        largest("longest wall time, s", [run.record["wall"] for run in runs], 300, ".0f"),
        largest("longest CPU time, s", [run.record["cpu"] for run in runs], None, ".0f"),
    ]
    return figures_table(figures)


def _unlensed(runs: list[Run]) -> str:
    broken = [run.record["status"] in ("crashed", "timed out") for run in runs]
    odds = known(run.value("lens_logodds") for run in runs)
    figures = [
        none_of("converged", [run.converged for run in runs]),
        none_of("crashed or timed out", broken),
        Figure("highest lens_logodds", number(max(odds, default=np.nan), ".1f"), odds.size),
    ]
    return figures_table(figures)


def _pooled(runs: list[Run]) -> str:
    converged = [run for run in runs if run.converged]
    sigmas = [run.joint_sigma() for run in converged]
    residuals = [run.value("residual_rms_in") for run in runs]
    figures = [share_of("converged", [run.converged for run in runs], 9, 10)]
    for key in KEYS:
        figure = pull_rms(f"rms pull of {key}", [run.pull(key) for run in runs])
        of_converged = pull_rms("", [run.pull(key) for run in converged]).measured
        figures.append(replace(figure, measured=f"{figure.measured} ({of_converged} if converged)"))
    figures += [
        none_of("converged, and not within 5σ jointly", [not sigma <= 5 for sigma in sigmas]),
        largest("largest joint σ of those converged", sigmas, None, ".1f"),
        mean_at_least("mean rms of the residual inside the mask", residuals, 0.85),
    ]
    return figures_table(figures)


def _reproduces(run: Run, published: dict[str, tuple[float, float]]) -> list[Figure]:
    """Compare with published values, within their error or, if they have none, the run's."""
    figures = []
    for key, (value, error) in published.items():
        allowed = run.error(key) if np.isnan(error) else error
        met = bool(abs(difference(key, run.value(key), value)) <= allowed)
        text = f"{number(run.value(key), '.4g')} ± {number(run.error(key), '.2g')}"
        target = f"{value:.4g} ± {number(allowed, '.2g')}"
        figures.append(Figure(f"{run.case.name}: {key}", text, 1, target, met))
    return figures


def _agrees(auto: Run, gaussian: Run) -> Figure:
    """Compare the magnifications of two source models, with their errors added in quadrature."""
    key = "magnification"
    sigmas = abs(auto.value(key) - gaussian.value(key)) / np.hypot(
        auto.error(key), gaussian.error(key)
    )
    values = (f"{number(run.value(key))} ± {number(run.error(key))}" for run in (auto, gaussian))
    text = f"{' against '.join(values)}: {number(sigmas, '.1f')}σ"
    name = f"{auto.case.name}: magnification, against the Gaussian's"
    return Figure(name, text, 1, "within 2σ", bool(sigmas <= 2))


def _moves(changed: Run, usual: Run) -> Figure:
    """Return the largest change of any key, in the errors that the usual run quotes."""
    shifts = {
        key: abs(difference(key, changed.value(key), usual.value(key))) / usual.error(key)
        for key in (*KEYS, "source_flux", "lensed_flux")
    }
    shifts = {key: shift for key, shift in shifts.items() if not np.isnan(shift)}
    name = f"{changed.case.name}: largest change"
    if not shifts:
        return Figure(name, "-", 0, "at most 1σ", False)
    key = max(shifts, key=shifts.__getitem__)
    return Figure(name, f"{shifts[key]:.2f}σ in {key}", len(shifts), "at most 1σ", shifts[key] <= 1)


def _spt0346(runs: list[Run]) -> str:
    figures = []
    for name, published in (("alma_2mm", _ALMA_GAUSSIAN), ("atca_co21", _CO_GAUSSIAN)):
        variants = {run.case.variant: run for run in runs if run.case.data.name.endswith(name)}
        gaussian, auto = variants.pop("gaussian", None), variants.pop("auto", None)
        if gaussian:
            figures += _reproduces(gaussian, published)
        if gaussian and auto:
            figures.append(_agrees(auto, gaussian))
        if auto:
            figures += [_moves(changed, auto) for changed in variants.values()]
    return figures_table(figures)


def _presets(runs: list[Run]) -> str:
    def cell(run: Run, key: str) -> str:
        return f"{number(run.miss(key), '+.2g')} ± {number(run.error(key), '.2g')}"

    runs = sorted(runs, key=lambda run: run.case.name)
    rows = [[key, *(cell(run, key) for run in runs)] for key in (*LENS_KEYS, "magnification")]
    rows.append(["joint σ", *(number(run.joint_sigma(), ".1f") for run in runs)])
    for key in ("residual_rms_in", "residual_peak"):
        rows.append([key, *(number(run.value(key)) for run in runs)])
    rows.append(["converged", *(str(run.converged) for run in runs)])
    rows.append(["CPU, s", *(f"{run.record['cpu']:.0f}" for run in runs)])
    header = ["fit less truth", *(run.case.name for run in runs)]
    return f"The target is that auto is no worse than the mesh.\n\n{table(header, rows)}"


def _listing(runs: list[Run]) -> str:
    header = ["case", "wall, s", "CPU, s", "converged", "warnings", "worst pull", "joint σ"]
    header += ["magnification", "radius", "residual: rms, peak", "lens_logodds"]
    rows = []
    for run in runs:
        row = [run.case.name, f"{run.record['wall']:.0f}", f"{run.record['cpu']:.0f}"]
        if not run.result:
            message = " ".join(run.record["message"].replace("|", "/").split())
            row += [f"**{run.record['status']}**", message[:120]]
            rows.append(row + [""] * (len(header) - len(row)))
            continue
        key, pull = run.worst_pull()
        row.append({True: "yes", False: "no", None: "-"}[run.result.get("converged")])
        row.append(", ".join(notice["code"] for notice in run.result["warnings"]))
        row += [f"{key} {number(pull, '+.1f')}".strip(), number(run.joint_sigma(), ".1f")]
        for key in ("magnification", RADIUS):
            text = number(run.relative_miss(key), "+.1%")
            row.append(text if np.isnan(run.pull(key)) else f"{text} ({run.pull(key):+.1f}σ)")
        residuals = number(run.value("residual_rms_in")), number(run.value("residual_peak"), ".1f")
        rows.append([*row, ", ".join(residuals), number(run.value("lens_logodds"), ".1f")])
    return table(header, rows)


def _counts(cases: list[Case], groups: dict[str, list[Run]]) -> str:
    rows = []
    for group, total in Counter(case.group for case in cases).items():
        runs = groups[group]
        statuses = Counter(run.record["status"] for run in runs)
        counts = [total, total - len(runs), *(statuses[status] for status in _STATUSES)]
        counts += [sum(run.converged for run in runs), sum(run.record["cpu"] for run in runs)]
        rows.append([group, *(f"{count:.0f}" for count in counts)])
    return table(("group", "cases", "not run", *_STATUSES, "converged", "CPU, s"), rows)


def report(folder: Folder, cases: list[Case]) -> str:
    """Return Markdown tables of the cases that have a record."""
    groups: dict[str, list[Run]] = {case.group: [] for case in cases}
    for case in cases:
        if folder.record(case).exists():
            groups[case.group].append(Run.read(folder, case))
    parts = [f"## Cases\n\n{_counts(cases, groups)}"]
    sections = (
        ("Survey snapshots (a bias counts mirrored pairs)", ["survey"], _survey),
        ("Survey snapshots with a Sérsic source", ["sersic"], lambda runs: _sersic(folder, runs)),
        ("Clumpy discs", ["clumpy"], _structured),
        ("Real images as sources", ["images"], _structured),
        ("The source behind the true lens", ["source"], lambda runs: _source(folder, runs)),
        ("Quasars", ["quasar"], _quasar),
        ("Jets", ["jet"], _jet),
        ("No lens", ["unlensed"], _unlensed),
        ("All the lensed mocks, with the default source", _LENSED_GROUPS, _pooled),
        ("SPT0346-52", ["spt0346"], _spt0346),
        ("The presets of make_mock.py", ["presets"], _presets),
        ("Each case", list(groups), _listing),
    )
    for title, names, tabulate in sections:
        if runs := [run for name in names for run in groups.get(name, [])]:
            parts.append(f"## {title}\n\n{tabulate(runs)}")
    return "\n\n".join(parts)
