"""The tuned constants for reading Measurement Sets, with where each came from."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class ChannelSettings:
    """The channels of a cube. All were set by judgement."""

    most_channels: int = 20_000  # a longer cube is refused
    doppler_seconds: float = 900.0  # between the times at which the Doppler factor is computed
    # A set's channels may be this many times as wide as the cube's. The margin allows for the
    # Doppler shift, and for a width that the user has rounded.
    widest_channel_ratio: float = 1.01


@dataclass(frozen=True)
class TimeBinSettings:
    """The sorting of rows into time bins. All were set by judgement."""

    track_cells: int = 2_000_000  # baselines times channels times correlations; it bounds memory
    # Samples closer than this many integrations are adjacent. It lies midway between consecutive
    # samples and those with one missing between them.
    adjacent_integrations: float = 1.5
    cadence_baselines: int = 8  # at most this many baselines are used to measure the cadence
    cadence_quantile: float = 0.25  # of their steps in time; it is low, as gaps lengthen steps
    # Bin 0 starts this early, so that rounding cannot split an integration that starts a bin.
    lead_seconds: float = 1e-3


@dataclass(frozen=True)
class PointingSettings:
    """Where the dishes point, and how much of the sky they see. All were set by judgement."""

    default_dish_metres: float = 25.0  # for a set that gives no diameter
    # REFERENCE_DIR is believed only within this distance of the phase centre, in units of the
    # wavelength over the diameter of the smallest dish.
    farthest_pointing: float = 5.0
    # The floor of the primary beam. A pointing that misses the lens has next to no weight, with
    # the floor or without it.
    faintest_response: float = 0.01
    farthest_offset_degrees: float = 5.0  # a position farther from the origin is refused


CHANNELS = ChannelSettings()
TIME_BINS = TimeBinSettings()
POINTING = PointingSettings()
