"""The source of each channel, with a prior that its neighbours give it.

The template of a channel (see `channel_prior`) is the light of its neighbours, inverted together.
No template uses the data of its own channel. So a channel's flux is not biased by its own noise,
and the evidences judge a template by how well it predicts.
"""

from __future__ import annotations

import logging
import math
from dataclasses import replace

import numpy as np

from casa_lensmodel.likelihood.line.channel_prior import (
    ChannelPrior,
    ChannelPriors,
    ChannelSolution,
    Template,
)
from casa_lensmodel.likelihood.line.channel_sums import ChannelSums, LensedBasis
from casa_lensmodel.likelihood.line.settings import FREE_CUBE
from casa_lensmodel.likelihood.line.window import LineWindow

log = logging.getLogger(__name__)


class FreeCube:
    """The line in each channel, and the continuum that they share.

    `sum_inflation` is the factor by which noise that neighbouring channels share raises the
    variance of a sum over many.

    Attributes:
        continuum: its solution from the channels that are free of the line, or None.
        sums: those of the channels, less the continuum.
    """

    def __init__(
        self, lensed: LensedBasis, sums: ChannelSums, window: LineWindow, sum_inflation: float
    ) -> None:
        self.window = window
        self._make_priors = ChannelPriors(lensed)
        self._mean = Template(np.ones(lensed.basis.size))
        self._sum_inflation = sum_inflation
        self._priors: dict[int, ChannelPrior] = {}
        self.continuum = None
        self.sums = sums
        if window.has_continuum:
            self.continuum = self._with_own_template(
                *sums.total(window.in_continuum / sum_inflation)
            )
            self.sums = sums.less(self.continuum.factors)
        self._neighbour_width, self._usual_scatter = self._tuned()

    @property
    def line_channels(self) -> np.ndarray:
        """The numbers of the line's channels that have data."""
        return np.flatnonzero(self.window.in_line & (self.sums.weights > 0))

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
        for channel in self.line_channels.tolist():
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

    def _template(self, channel: int, width: float) -> Template:
        """Return the light of a channel's neighbours, but for those that share its noise."""
        nearest = max(round(FREE_CUBE.correlated_reach * self._sum_inflation), 1)
        beyond = np.abs(np.arange(len(self.sums.weights)) - channel) - nearest
        shares = np.exp(-((beyond / width) ** 2) / 2) * ((beyond >= 0) & (beyond <= 3 * width))
        gram, projection = self.sums.total(shares)
        if not gram.any():
            return self._mean
        return Template.of(gram, projection, self._with_own_template(gram, projection).factors)

    def _with_own_template(self, gram: np.ndarray, projection: np.ndarray) -> ChannelSolution:
        """Invert some data about the mean source, and then again about the light that they show."""
        first = _best(self._for_each_scatter(gram, projection, self._mean))
        template = Template.of(gram, projection, first.factors)
        return _best(self._for_each_scatter(gram, projection, template))

    def _for_each_scatter(
        self, gram: np.ndarray, projection: np.ndarray, template: Template
    ) -> list[ChannelSolution]:
        priors = self._make_priors.about(template, gram, projection)
        return [ChannelSolution(gram, projection, prior) for prior in priors]


def _best(
    solutions: list[ChannelSolution], usual_scatter: float = FREE_CUBE.first_scatter
) -> ChannelSolution:
    """Return the solution of highest evidence, with a prior on its scatter."""

    def log_posterior(solution: ChannelSolution) -> float:
        offset = math.log(solution.prior.scatter / usual_scatter) / FREE_CUBE.log_scatter_sigma
        return solution.gain - offset**2 / 2

    return max(solutions, key=log_posterior)
