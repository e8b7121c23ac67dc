"""The cases of the benchmark. Each is one call of a task on one data set."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import Any

ISOTHERMAL = {"fixed": {"slope": 2}}
FAINT_SNR = 25
REAL_IMAGES = ("spiral", "3c353")
# The lens of SPT0346-52 about the ATCA's phase centre, from data/README.md of the shared material.
CO_LENS = {
    "thetaE": 0.987,
    "slope": 2.0,
    "q": 0.399,
    "pa": 70.2,
    "dra": -0.255,
    "ddec": -0.360,
    "shear": 0.132,
    "shear_pa": 41.5,
    "rcore": 0.0,
}


@dataclass(frozen=True)
class Mock:
    """A data set that a generator of the shared material makes."""

    kind: str  # a kind of make_zoo.py, or a preset of make_mock.py
    seed: int
    faint: bool = False  # at a signal-to-noise of FAINT_SNR
    image: str = ""  # one of REAL_IMAGES, as the source
    mirror: bool = False  # with the noise negated
    composite: bool = False  # with stars and a twisted dark halo in place of the power law
    subhalo: float = 0.0  # solar masses
    second_redshift: float = 0.0
    hanning: bool = False  # smoothed; a continuum gets 16 channels for that
    line: bool = False  # with each blob of a preset at a velocity of its own
    channels: int = 0  # 0 for the usual number
    integration: float = 0.0  # in seconds; 0 for the usual time
    # With a subhalo of twice the mass of this map of the sensitivity, and its tidal radius.
    sensitivity: str = ""

    @property
    def name(self) -> str:
        parts = [f"{self.kind}{self.seed}", self.image]
        if self.faint:
            parts.append("faint")
        if self.subhalo:
            parts.append(f"halo{self.subhalo:.0e}".replace("+0", ""))
        for option in ("composite", "second_redshift", "hanning", "line", "sensitivity"):
            if getattr(self, option):
                parts.append(option)
        if self.channels:
            parts.append(f"{self.channels}channels")
        if self.mirror:
            parts.append("mirror")
        return "_".join(part for part in parts if part)


@dataclass(frozen=True)
class RealData:
    """An observation in data/lenses of the shared material."""

    name: str


@dataclass(frozen=True)
class Case:
    """A task with its `parameters`, beyond `vis` and `imagename`."""

    group: str
    data: Mock | RealData
    variant: str = ""  # tells apart the cases that share a data set
    task: str = "lensfit"
    parameters: dict[str, Any] = field(default_factory=dict)
    true_lens: bool = False  # give the task the lens of the truth
    true_redshifts: bool = False
    padding: float | None = None  # in beams; the mask then comes from lensmask
    cell_factor: float | None = None  # the cell, over that which lensmask chooses
    scans: bool = False  # give the task's result to lensscan

    @property
    def name(self) -> str:
        return f"{self.data.name}-{self.variant}" if self.variant else self.data.name


def _mirrored(group: str, mocks: list[Mock], parameters: dict[str, Any]) -> list[Case]:
    return [
        Case(group, replace(mock, mirror=mirror), parameters=parameters)
        for mock in mocks
        for mirror in (False, True)
    ]


def _source_cases() -> list[Case]:
    """Return the rows of design.md's table of source priors, which has seeds of its own."""
    mocks = [Mock("survey", 2), Mock("survey", 4), Mock("clumpy", 1), Mock("clumpy", 2)]
    mocks += [Mock("clumpy", 3, image="spiral"), Mock("clumpy", 4, image="3c353")]
    variants: dict[str, dict[str, Any]] = {"invert": {}, "adaptive": {"adaptive": True}}
    return [
        Case("source", mock, variant, "lensinvert", parameters, true_lens=True)
        for mock in mocks
        for variant, parameters in variants.items()
    ]


def _spt0346_cases() -> list[Case]:
    alma, atca = RealData("spt0346_alma_2mm"), RealData("spt0346_atca_co21")
    auto = Case("spt0346", alma, "auto", parameters=ISOTHERMAL)
    circular = {"lens": CO_LENS, "sourcemodel": "gaussian", "fixed": {"source.0.q": 1}}
    return [
        replace(auto, variant="gaussian", parameters=ISOTHERMAL | {"sourcemodel": "gaussian"}),
        auto,
        Case("spt0346", atca, "gaussian", "lensinvert", circular),
        Case("spt0346", atca, "auto", "lensinvert", {"lens": CO_LENS}),
        replace(auto, variant="seed", parameters=ISOTHERMAL | {"seed": 1}),
        replace(auto, variant="padding", padding=5.0),
        replace(auto, variant="cell", cell_factor=0.8),
    ]


def all_cases(first_seed: int) -> list[Case]:
    """Return the cases, taking from each group in turn, so that a short run has some of each."""

    def mocks(kind: str, count: int) -> list[Mock]:
        return [Mock(kind, first_seed + number) for number in range(count)]

    survey = [
        replace(mock, faint=number % 2 == 1) for number, mock in enumerate(mocks("survey", 12))
    ]
    clumpy = mocks("clumpy", 8)
    pictured = [
        replace(mock, image=image) for mock, image in zip(clumpy[6:], REAL_IMAGES, strict=True)
    ]
    sersic = ISOTHERMAL | {"sourcemodel": "sersic"}
    groups = [
        _mirrored("survey", survey, ISOTHERMAL),
        [Case("sersic", mock, "sersic", parameters=sersic) for mock in survey],
        _mirrored("clumpy", clumpy[:6], {}),
        _mirrored("images", pictured, {}),
        _source_cases(),
        [
            Case("quasar", mock, parameters=ISOTHERMAL, true_redshifts=True)
            for mock in mocks("quasar", 12)
        ],
        [Case("jet", mock) for mock in mocks("jet", 4)],
        [Case("unlensed", mock) for mock in mocks("unlensed", 10)],
        _spt0346_cases(),
        [
            Case("presets", Mock(preset, first_seed), variant, parameters=parameters)
            for preset in ("alma", "vlbi")
            for variant, parameters in (("auto", {}), ("mesh", {"sourcemodel": "mesh"}))
        ],
    ]
    return [case for turn in zip_longest(*groups) for case in turn if case is not None]
