"""The source of each channel, with a prior that its neighbours give it.

A channel's factors a (see `ChannelBasis`) have the Gaussian prior

    a = t * (amplitude + scatter * g).

The *template* t is the positive light of the neighbouring channels, inverted together. The
amplitude is free, and may be negative. The field g is smooth and has unit variance, so a channel
may differ from its neighbours by as much as the evidence for its `scatter` allows.

No template uses the data of its own channel. So a channel's flux is not biased by its own noise,
and the evidences judge a template by how well it predicts. Given the prior, the source and the
evidence are those of eqs. 7 and 10 of Powell et al. (2021).
"""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, spatial

from casa_lensmodel.base.lazy import lazy
from casa_lensmodel.likelihood.line.channel_sums import ChannelSums
from casa_lensmodel.likelihood.line.settings import FREE_CUBE
from casa_lensmodel.likelihood.line.window import LineWindow
from casa_lensmodel.models.source.line.basis import ChannelBasis

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class ChannelPrior:
    """The prior of one channel's factors."""

    template: np.ndarray  # [shape]; it is about as bright as the channel
    field_root: np.ndarray  # g is this times independent unit Gaussians
    scatter: float
    amplitude_sigma: float = FREE_CUBE.amplitude_sigma

    @property
    def root(self) -> np.ndarray:
        """The matrix that gives the factors from independent unit Gaussians."""
        amplitude = np.full(len(self.template), self.amplitude_sigma)
        return self.template[:, None] * np.column_stack([amplitude, self.scatter * self.field_root])


class ChannelSolution:
    """The posterior of one channel's factors, for the sums G and b and a prior.

    Attributes:
        factors: the most probable ones.
        gain: the log evidence, over that of an empty sky.
    """

    def __init__(self, gram: np.ndarray, projection: np.ndarray, prior: ChannelPrior) -> None:
        self.prior = prior
        self._root = prior.root
        matrix = self._root.T @ gram @ self._root + np.eye(self._root.shape[1])
        self._lower = linalg.cholesky(matrix, lower=True, check_finite=False)
        whitened = linalg.solve_triangular(self._lower, projection @ self._root, lower=True)
        self.factors = self._root @ linalg.solve_triangular(self._lower.T, whitened)
        self.gain = float(whitened @ whitened / 2 - np.log(np.diag(self._lower)).sum())

    @lazy
    def errors(self) -> np.ndarray:
        """Independent errors of the factors, whose squares add: [error, shape]."""
        return linalg.solve_triangular(self._lower, self._root.T, lower=True)


def field_root(basis: ChannelBasis) -> np.ndarray:
    """Return a root of the covariance of g. It is Matern's of order 3/2; points are independent."""
    covariance = np.eye(basis.size)
    if basis.nodes:
        places = basis.nodes.places
        radius = np.median(np.linalg.norm(places - basis.nodes.centre, axis=1))
        scaled = spatial.distance_matrix(places, places) * math.sqrt(3)
        scaled /= FREE_CUBE.correlation_radii * radius
        covariance[: basis.nnodes, : basis.nnodes] = (1 + scaled) * np.exp(-scaled)
    variances, modes = linalg.eigh(covariance)
    is_kept = variances > 1e-6 * variances.max()
    return modes[:, is_kept] * np.sqrt(variances[is_kept])


class FreeCube:
    """The line in each channel, and the continuum that they share.

    `sum_inflation` is the factor by which noise that neighbouring channels share raises the
    variance of a sum over many.

    Attributes:
        continuum: its solution from the channels that are free of the line, or None.
        sums: those of the channels, less the continuum.
    """

    def __init__(
        self, basis: ChannelBasis, sums: ChannelSums, window: LineWindow, sum_inflation: float
    ) -> None:
        self.window = window
        self._field_root = field_root(basis)
        self._sum_inflation = sum_inflation
        self._priors: dict[int, ChannelPrior] = {}
        self.continuum = None
        self.sums = sums
        if window.has_continuum:
            self.continuum = self._with_own_template(*sums.total(window.is_free / sum_inflation))
            self.sums = sums.less(self.continuum.factors)
        self._neighbour_width, self._usual_scatter = self._tuned()

    def solution(self, channel: int) -> ChannelSolution:
        """Return the line in a channel that has data."""
        gram, projection = self.sums.gram(channel), self.sums.projections[channel]
        if channel not in self._priors:
            template = self._template(channel, self._neighbour_width)
            solutions = self._for_each_scatter(gram, projection, template)
            self._priors[channel] = _best(solutions, self._usual_scatter).prior
        return ChannelSolution(gram, projection, self._priors[channel])

    def line_gain(self) -> float:
        """Return the log evidence of the line's channels over an empty sky, to judge a disc by.

        Each channel is predicted from the others, so it errs in favour of the free cube.
        """
        gain = 0.0
        for channel in np.flatnonzero(self.window.in_line & (self.sums.weights > 0)):
            prior = replace(self.solution(channel).prior, amplitude_sigma=1.0)
            gram = self.sums.gram(channel) / self._sum_inflation
            projection = self.sums.projections[channel] / self._sum_inflation
            gain += ChannelSolution(gram, projection, prior).gain
        return gain

    def _tuned(self) -> tuple[float, float]:
        """Return the width of the window of neighbours and the scatter that predict best."""
        amplitudes, sigmas = self.sums.amplitudes()
        ranked = np.argsort(-np.nan_to_num(np.abs(amplitudes) / sigmas, nan=-1.0))
        count = min(max(np.sum(self.window.in_line) // 2, 1), np.sum(self.sums.weights > 0))
        channels = ranked[: count : math.ceil(count / FREE_CUBE.tuning_channels)]
        best = (-math.inf, 0.0, 0.0)
        for width in FREE_CUBE.neighbour_widths:
            gains = np.zeros(len(FREE_CUBE.scatters))
            for channel in channels:
                solutions = self._for_each_scatter(
                    self.sums.gram(channel),
                    self.sums.projections[channel],
                    self._template(channel, width),
                )
                gains += [solution.gain for solution in solutions]
            if gains.max() <= best[0]:
                break
            best = (gains.max(), width, FREE_CUBE.scatters[gains.argmax()])
        log.info(
            "A channel follows its neighbours within %g channels, to a scatter of %g", *best[1:]
        )
        return best[1:]

    def _template(self, channel: int, width: float) -> np.ndarray:
        """Return the light of a channel's neighbours, but for those that share its noise."""
        nearest = max(round(0.7 * self._sum_inflation), 1)
        beyond = np.abs(np.arange(len(self.sums.weights)) - channel) - nearest
        shares = np.exp(-((beyond / width) ** 2) / 2) * ((beyond >= 0) & (beyond <= 3 * width))
        gram, projection = self.sums.total(shares)
        if not gram.any():
            return np.ones(len(projection))
        return _positive(gram, projection, self._with_own_template(gram, projection).factors)

    def _with_own_template(self, gram: np.ndarray, projection: np.ndarray) -> ChannelSolution:
        """Invert some data about the mean source, and then again about the light that they show."""
        first = _best(self._for_each_scatter(gram, projection, np.ones(len(projection))))
        template = _positive(gram, projection, first.factors)
        return _best(self._for_each_scatter(gram, projection, template))

    def _for_each_scatter(
        self, gram: np.ndarray, projection: np.ndarray, template: np.ndarray
    ) -> list[ChannelSolution]:
        """Return the solutions about a template of any scale, for each of the scatters."""
        unit = template / math.sqrt(template @ gram @ template)  # of signal-to-noise 1
        scaled = unit * math.hypot(unit @ projection, 1.0)
        return [
            ChannelSolution(gram, projection, ChannelPrior(scaled, self._field_root, scatter))
            for scatter in FREE_CUBE.scatters
        ]


def _best(solutions: list[ChannelSolution], usual_scatter: float = 0.8) -> ChannelSolution:
    """Return the solution of highest evidence, with a prior on its scatter."""

    def log_posterior(solution: ChannelSolution) -> float:
        offset = math.log(solution.prior.scatter / usual_scatter) / FREE_CUBE.log_scatter_sigma
        return solution.gain - offset**2 / 2

    return max(solutions, key=log_posterior)


def _positive(gram: np.ndarray, projection: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Return the emission or the absorption of a solution, on a floor of the mean source."""
    precision = gram.sum()
    amplitude = projection.sum() / precision
    floor = FREE_CUBE.floor_share * abs(amplitude) + FREE_CUBE.floor_sigma / math.sqrt(precision)
    return np.maximum(factors * np.sign(amplitude), 0.0) + floor
