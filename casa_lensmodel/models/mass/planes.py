"""The planes in which the members of a lens lie.

A member's place and size are as in lenstronomy's multi-plane models. Its place is where it would be
seen if nothing in front of it bent the light. Its deflection is that of light from the source.
"""

from __future__ import annotations

from dataclasses import dataclass

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.models.mass.lens import Lens, Subhalo
from casa_lensmodel.models.mass.physical import Scales


@dataclass(frozen=True)
class LensPlane:
    """The members at one redshift."""

    members: tuple[Lens | Subhalo, ...]
    scales: Scales | None  # from this plane to the source
    # The share of each nearer plane's deflection by which a ray has moved when it gets here. For
    # the planes i and j and the source s, it is D_ij D_s / (D_j D_is).
    shares: tuple[float, ...] = ()


def planes_of(lens: Lens) -> list[LensPlane]:
    """Return the planes of a lens, nearest first."""
    if not lens.has_planes:
        return [LensPlane(lens.members, lens.scales)]
    assert lens.scales is not None
    z_lens, z_source = lens.scales.redshifts
    assert z_lens and z_source
    members_at: dict[float, list[Lens | Subhalo]] = {}
    for member in lens.members:
        members_at.setdefault(member.redshift or z_lens, []).append(member)
    redshifts = sorted(members_at)
    if redshifts[-1] >= z_source:
        raise EvaluationError("a member of the lens lies behind the source")
    planes = []
    for number, redshift in enumerate(redshifts):
        shares = tuple(lens.scales.share(nearer, redshift) for nearer in redshifts[:number])
        planes.append(LensPlane(tuple(members_at[redshift]), lens.scales.at(redshift), shares))
    return planes


def scales_of(lens: Lens, member: Lens | Subhalo) -> Scales | None:
    """Return the scales of the plane that holds one member of a lens."""
    if member.redshift and lens.scales:
        return lens.scales.at(member.redshift)
    return lens.scales
