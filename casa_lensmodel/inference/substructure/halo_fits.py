"""Fit a composite source and a lens that has some subhaloes of a scan, or none."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from casa_lensmodel.inference.composite.fit import Grown
from casa_lensmodel.inference.composite.fitting import Fitted
from casa_lensmodel.inference.composite.growth import Growth
from casa_lensmodel.inference.composite.hops import compact_within, hopped
from casa_lensmodel.inference.composite.lenses import behind_free
from casa_lensmodel.inference.composite.settings import PERTURBERS
from casa_lensmodel.inference.substructure.family import SubhaloFamily
from casa_lensmodel.inference.substructure.freedom import ScanFreedom
from casa_lensmodel.inference.substructure.settings import CANDIDATES, COMPOSITE_SCAN
from casa_lensmodel.models.mass.keys import split
from casa_lensmodel.models.mass.lens import Lens, Subhalo

log = logging.getLogger(__name__)


def log_posterior(fitted: Fitted) -> float:
    """Return the log of the evidence for a fit's lens, times that lens's Gaussian priors."""
    residuals = fitted.evaluation.priors[0].residuals
    return fitted.curvature.logevidence - float(np.sum(np.square(residuals))) / 2


def last_halo(fitted: Fitted) -> Subhalo:
    """Return the subhalo that was added last to a fit's lens."""
    return fitted.model.lens.subhalos[-1]


class HaloFitter:
    """Fits subhaloes of one `family`, from a source that was `grown` behind the given lens."""

    def __init__(self, grown: Grown, freedom: ScanFreedom, family: SubhaloFamily) -> None:
        self.fitter = grown.fitter
        self.family = family
        self._grown = grown
        self._growth = Growth(grown.fitter, grown.request)
        self._freedom = freedom

    def first_models(self) -> tuple[Fitted, Fitted | None]:
        """Return the smooth model, and that with the fit's perturber if this is beyond doubt."""
        smooth = self.refit(self._grown.best, self._freedom.lens)
        if self._freedom.perturber is None:
            return self.revised(smooth), None
        lens = self._freedom.lens.with_member(self.family.like(self._freedom.perturber))
        perturbed = self.revised(self.refit(self._grown.best, lens))
        if not self.is_decisive(perturbed, smooth):
            smooth = self.revised(smooth)
        gain = log_posterior(perturbed) - log_posterior(smooth)
        if gain > COMPOSITE_SCAN.overwhelming_gain:
            return smooth, perturbed
        return smooth, None

    def is_decisive(self, trial: Fitted, base: Fitted) -> bool:
        """Say whether a subhalo wholly removes a misfit that nothing else could."""
        gain = log_posterior(trial) - log_posterior(base)
        is_fitting = not self.fitter.observed.misfits(trial.evaluation)
        return is_fitting and gain > COMPOSITE_SCAN.decisive_gain

    def added(self, lens: Lens) -> tuple[Subhalo, ...]:
        """Return the subhaloes that this scan has put into a lens."""
        return lens.subhalos[len(self._freedom.lens.subhalos) :]

    def refit(
        self, near: Fitted, lens: Lens, last_free: Sequence[str] = (), *, flat: bool = False
    ) -> Fitted:
        """Fit the source of `near` and the free keys of a lens together, from their values.

        `last_free` names the free keys of its last subhalo, if they are not those of the family. If
        `flat`, the field starts from zero. A field that has taken up a subhalo is displaced by
        several beams, and would not find its way back.
        """
        first = len(self._freedom.lens.subhalos)
        names = [self.family.free] * len(self.added(lens))
        if last_free:
            names[-1] = tuple(last_free)
        keys = [f"subhalos.{first + k}.{name}" for k, free in enumerate(names) for name in free]
        # The rays cannot resolve a smaller radius, and a cusp would only pick up their errors.
        least_radius = PERTURBERS.least_rt_cells * self.fitter.observed.emission.cell
        ranges = {
            "mass": [CANDIDATES.lightest, CANDIDATES.heaviest],
            "rt": [least_radius, PERTURBERS.most_rt * self.family.theta_e],
            "concentration": list(COMPOSITE_SCAN.concentrations),
        }
        priors = {key: ranges[split(key)[1]] for key in keys if split(key)[1] in ranges}
        space = self._freedom.space(lens, keys, priors)
        model = behind_free(near.model, space, lens)
        if flat and model.field:
            model = replace(model, field=model.field.moved(np.zeros(len(model.field.entries))))
        fitted = self.fitter.fit(model)
        halos = [halo.to_dict() for halo in self.added(fitted.model.lens)]
        log.debug("%.1f, chi2 %.1f: %s", log_posterior(fitted), fitted.evaluation.chi2, halos)
        return fitted

    def revised(self, fitted: Fitted) -> Fitted:
        """Return the model with the field, and any further components, that now suit it."""
        first = self._grown.best
        has_field = first.model.field or fitted.model.field
        if not has_field and fitted.evaluation.chi2 < first.evaluation.chi2:
            return fitted  # The evidence has refused a field that had more to explain.
        return self._growth.with_field(fitted)

    def from_flat_field(self, base: Fitted, halo: Subhalo) -> Fitted:
        """Fit one more subhalo with a source and a lens that have not taken it up."""
        near, lens = base, base.model.lens
        if not (self.added(lens) or self._freedom.perturber):
            # The free multipoles have imitated it too, so the given lens is the better start.
            near, lens = self._grown.best, self._freedom.lens
        first = self.refit(near, lens.with_member(halo), flat=True)
        if first.settled:
            return first
        # The field has followed the subhalo on its way, and starts again where that has got to.
        return max(first, self.refit(first, first.model.lens, flat=True), key=log_posterior)

    def polished(self, trial: Fitted, base: Fitted) -> Fitted:
        """Return the best fit near a `trial`, whose source was first fitted with no such subhalo.

        The field starts again from zero, and compact subhaloes and nearby places are tried. If the
        `base` plainly misfits and the subhalo is not decisive, the whole source is grown again.
        """
        observed = self.fitter.observed
        fits = [trial]
        if trial.model.field:
            fits.append(self.refit(trial, trial.model.lens, flat=True))
        if "rt" in self.family.free:
            for compact in compact_within(
                last_halo(trial), self.family.scales, observed.beam.width
            ):
                if not self.is_decisive(max(fits, key=log_posterior), base):
                    fits.append(self.from_flat_field(base, compact))
        best = hopped(self.fitter, max(fits, key=log_posterior))
        if observed.misfits(base.evaluation) and not self.is_decisive(best, base):
            return self._growth.with_source_regrown(best)
        return self.revised(best)
