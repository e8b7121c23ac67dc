"""How one Measurement Set sees the sky."""

from __future__ import annotations

from dataclasses import dataclass

from casa_lensmodel.models.instrument.gains import Gains


@dataclass(frozen=True)
class InstrumentModel:
    """The set sees `scale` times the sky, displaced by `offset`, through its antennas' gains."""

    scale: float = 1.0
    offset: tuple[float, float] = (0.0, 0.0)  # east and north, in arcsec
    index: float = 0.0  # the sky's flux goes as the frequency to this power
    reference_hz: float = 1.0  # at which the sky has the flux that is reported
    pbcor: bool = False  # whether the primary beam is modelled
    gains: Gains | None = None
    solved: bool = False  # whether it is one step of a calibration, and so not worth a cache entry

    @property
    def is_ideal(self) -> bool:
        """Whether the set sees the sky just as it is."""
        return not self.gains and self == InstrumentModel()
