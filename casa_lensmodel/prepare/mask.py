"""The paper's mask: a CLEAN image, thresholded and padded."""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from ..errors import InputError, Notice
from ..fourier.compress import Compressed

DETECTION = 5.0


def robust_rms(image: np.ndarray) -> float:
    """The noise, from the median absolute deviation. NaN and exact zeros are blanks."""
    values = image[np.isfinite(image) & (image != 0)]
    return 1.4826 * float(np.median(np.abs(values - np.median(values)))) if len(values) else 0.0


def threshold(image: np.ndarray, nsigma: float, rms: float, what: str) -> np.ndarray:
    """The pixels above nsigma times the noise; there may be none."""
    if not rms > 0:
        raise InputError(f"{what} is blank, so it has no noise to measure; give a restored image.")
    significance = np.nan_to_num(image, nan=0.0) / rms
    # A million beams hold a few noise peaks just above the threshold. Drop those, if there is more.
    islands, _ = ndimage.label(significance > nsigma)
    sure = np.unique(islands[significance > nsigma + 1])
    return np.isin(islands, sure) if len(sure) else islands > 0


def faint_emission(
    restored: np.ndarray, residual: np.ndarray, beam_pixels: float, nsigma: float
) -> np.ndarray:
    """The pixels above nsigma once the image is smoothed to about three beams.

    A resolved arc can be far above the noise as a whole, and below it in each beam.
    """
    # Clipping keeps bright emission from spreading into pixels that hold none. A mirrored
    # border would raise the noise along the edges, and double it in the corners.
    clipped = np.minimum(restored, nsigma * robust_rms(residual))
    smooth, noise = (
        ndimage.gaussian_filter(each, 1.2 * beam_pixels, mode="constant")
        for each in (clipped, residual)
    )
    return smooth > max(nsigma * robust_rms(noise), -noise.min(), robust_rms(residual))


def padded(mask: np.ndarray, pixels: float) -> np.ndarray:
    """`mask`, and all within `pixels` of it."""
    return ndimage.distance_transform_edt(~mask) <= pixels if mask.any() else mask


def touches_edge(mask: np.ndarray) -> bool:
    return bool(mask[[0, -1]].any() or mask[:, [0, -1]].any())


def noise_scale(data: Compressed) -> float:
    """The scatter of the data over the sigma that their weights claim, with the signal left in."""
    return math.sqrt(data.sums.power / data.sums.independent_data)


def significance(data: Compressed, mask: np.ndarray) -> float:
    """Of the brightest emission in the mask, in sigma."""
    zero, scale, best = data.grid.shape, noise_scale(data) or math.inf, 0.0
    for sigma in (0, 2, 6):
        # Smoothing brings out extended emission that is faint in each beam.
        reach = min(8 * sigma, min(zero) - 1)
        patch = data.beam[tuple(slice(n - reach, n + reach + 1) for n in zero)]
        variance = ndimage.gaussian_filter(patch, math.sqrt(2) * sigma)[reach, reach]
        if variance > 1e-3 * data.total_weight:
            peak = ndimage.gaussian_filter(data.dirty, sigma)[mask].max()
            best = max(best, peak / (scale * math.sqrt(variance)))
    return best


def require_emission(data: Compressed, mask: np.ndarray, *, insist: bool = True) -> list[Notice]:
    """Refuse a mask that holds only noise, or only sidelobes; without `insist`, just say so."""
    if not noise_scale(data) > 0:
        raise InputError("every selected visibility is zero; check datacolumn and the selection.")
    inside, outside = data.dirty[mask].max(), data.dirty[~mask]
    if (best := significance(data, mask)) < DETECTION:
        cause = f"its brightest point is only {best:.1f} times the noise"
    elif outside.size and inside < min(0.7 * outside.max(), DETECTION * robust_rms(outside)):
        cause = "it is fainter than the sidelobes around it"
    else:
        return []
    if not insist:
        return [Notice("no_emission", f"The mask holds no emission: {cause}. The source is noise.")]
    raise InputError(
        f"the mask holds no emission: {cause}. Check its position and the field, or let lensmask "
        "find the lens. To set a limit on a source, give lensinvert a number as its strength."
    )
