"""What a task is asked to apply to its sets, and what to solve for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class CalibrationRequest:
    """`scales`, `offsets` and `index` are the values to hold, or those to start solving from."""

    scales: list[float]  # each set's flux over the true one
    offsets: list[tuple[float, float]]  # of each set's sky, east and north in arcsec
    index: float  # the spectral index
    solves_scales: bool
    solves_offsets: bool
    solves_index: bool
    pbcor: bool  # whether the primary beam is modelled
    selfcal: str  # "p" for phases, "ap" for amplitudes too, or "" for none
    seconds: float  # the length of a solution interval; infinite for one in each scan

    def of_sets(self, numbers: Sequence[int]) -> CalibrationRequest:
        """Return the request for some of the sets."""
        return replace(
            self,
            scales=[self.scales[number] for number in numbers],
            offsets=[self.offsets[number] for number in numbers],
        )
