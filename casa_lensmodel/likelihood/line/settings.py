"""The tuned constants of cubes and lines.

They were chosen by judgement, and tried on seeds 1 to 4 of the shared `disc` mocks.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class FreeCubeSettings:
    """The prior of each channel of a free cube."""

    # Channels share one matrix if their dirty beams differ by less than the first share of the
    # peak, and by less than the second number over the channel's signal-to-noise.
    alike_beams: float = 0.02
    alike_beams_times_snr: float = 0.2
    recent_beams: int = 4  # with which a channel's is compared
    # The fractional scatters about its template that a channel may have.
    scatters: tuple[float, ...] = (0.1, 0.2, 0.4, 0.8, 1.6, 3.2)
    log_scatter_sigma: float = 0.7  # of a channel's scatter about that which suits them all
    first_scatter: float = 0.8  # which takes the place of that one for a template or a continuum
    correlation_radii: float = 1.0  # the length of the scatter, over the median radius of the nodes
    least_variance: float = 1e-5  # of a mode of the scatter that is kept, over the largest
    # With no change of size, the errors of a merger's magnifications were 2.2 times too small.
    # At 0.5, the fluxes of discs were 3% low.
    size_change: float = 0.3
    amplitude_sigma: float = 30.0  # of the template's amplitude, over the channel's own estimate
    # A template's floor is this share of the mean source, plus this many sigma of it.
    floor_share: float = 0.05
    floor_sigma: float = 1.0
    # The widths of the window of neighbours that are tried, in channels, on so many channels.
    neighbour_widths: tuple[float, ...] = (0.5, 1.0, 2.0, 4.0, 8.0, 16.0)
    # The nearest neighbour is this many channels away, for each that counts as one independent one.
    correlated_reach: float = 0.7
    tuning_channels: int = 8
    errors_of_mean: int = 4  # how many of the mean source's errors are carried into the channels


@dataclass(frozen=True)
class WindowSettings:
    """How the line is told from the continuum."""

    line_sigma: float = 5.0  # from which there is a line
    continuum_sigma: float = 4.0  # from which `continuum="auto"` fits one
    line_over_level: float = 6.0  # in chi2; a broad line must beat a bare continuum by this
    # The profiles that are tried, and the share of the best one's peak at which its window ends.
    powers: tuple[float, ...] = (2.0, 4.0, 8.0)
    widths_per_octave: int = 6
    faintest_share: float = 0.02
    # The window grows by this share of the FWHM, for as long as those channels exceed this sigma.
    wing_share: float = 0.125
    wing_sigma: float = 1.0
    end_share: float = 0.06  # of the line's channels, in which an end of the cube is tested
    least_continuum_channels: int = 4
    outlier_sigma: float = 4.5  # of a channel beyond the window that holds another line
    index_sigma: float = 4.0  # of the prior on the continuum's spectral index


@dataclass(frozen=True)
class SpectrumSettings:
    """How the numbers of a line are measured."""

    ndraws: int = 400
    magnification_sigma: float = 3.0  # A fainter channel has no magnification.
    # For its width, a line is smoothed until its peak has this signal-to-noise, but by a Gaussian
    # whose sigma is at most this share of its rms width.
    peak_snr: float = 20.0
    most_smoothing: float = 0.3


@dataclass(frozen=True)
class DiscSettings:
    """The fit of a rotating disc."""

    most_bins: int = 48  # into which the line's channels are averaged
    faintest_share: float = 1e-5  # of a channel's peak response; a ray below it has no derivative
    step: float = 1e-6  # of the forward differences in an entry
    nvelocities: int = 400  # at which the disc's own line is computed
    least_logodds: float = -5.0  # against the free cube, below which a disc is a poor description


FREE_CUBE = FreeCubeSettings()
WINDOW = WindowSettings()
SPECTRUM = SpectrumSettings()
DISC = DiscSettings()
