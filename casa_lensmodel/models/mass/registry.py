"""The mass profiles that a lens can hold."""

from __future__ import annotations

from casa_lensmodel.models.mass.component import MassComponent
from casa_lensmodel.models.mass.profiles import (
    environment,
    multipole,
    nfw,
    pjaffe,
    point,
    powerlaw,
    shear,
    truncated,
)

# Every galaxy is the sum of these, about one centre. Their parameters are the fields of `Lens`.
GALAXY_PROFILES: tuple[MassComponent, ...] = (powerlaw, shear, multipole, environment)

# An entry of a lens's `subhalos` names one of these, in lower case, as its `profile`.
# To add a profile, write its file in profiles/, and import and list it here.
SUBHALO_PROFILES: dict[str, MassComponent] = {
    "pjaffe": pjaffe,
    "nfw": nfw,
    "point": point,
    "truncated": truncated,
}
