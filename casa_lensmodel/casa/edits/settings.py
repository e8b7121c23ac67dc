"""The tuned constants of the edits to a Measurement Set, with where each came from."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class EditSettings:
    """The writing of columns, flags and weights. All were set by judgement."""

    # The size of a tile of a new column, in cells and at most in channels.
    tile_cells: int = 65536
    tile_channels: int = 256
    flag_tile_cells: int = 2**18  # likewise, for a saved version of the flags
    band_gap: float = 1.25  # the ratio of frequencies that puts two windows in different bands
    # A weight that Dysco changes by less than this share is within the scatter of its measurement.
    notable_rounding: float = 0.05


@dataclass(frozen=True)
class MockSettings:
    """The choices that a mock observation makes for itself. All were set by judgement."""

    linear_feeds_hz: float = 60e9  # feeds are linear above this, as ALMA's are, and else circular
    # The default declination is this share of the array's latitude, rounded to the step.
    declination_share: float = 0.8
    declination_step_degrees: int = 5


EDITS = EditSettings()
MOCKS = MockSettings()
