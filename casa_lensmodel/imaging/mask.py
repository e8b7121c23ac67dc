"""The image-plane mask: a CLEAN image, thresholded and padded (Powell et al. 2021, section 4.3)."""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.imaging.compress import Compressed
from casa_lensmodel.imaging.settings import MASK

_SIGMA_PER_MAD = 1.4826  # of Gaussian noise; MAD is the median absolute deviation


def robust_rms(image: np.ndarray) -> float:
    """Return the noise, from the median absolute deviation. NaN and exact zeros are blanks."""
    values = image[np.isfinite(image) & (image != 0)]
    if len(values) == 0:
        return 0.0
    return _SIGMA_PER_MAD * float(np.median(np.abs(values - np.median(values))))


def threshold(image: np.ndarray, nsigma: float, rms: float, what: str) -> np.ndarray:
    """Return a mask of the pixels above `nsigma` times the noise `rms`; it may be empty.

    `what` names the image in an error message.
    """
    if not rms > 0:
        raise InputError(f"{what} is blank, so it has no noise to measure; give a restored image.")
    in_sigma = np.nan_to_num(image, nan=0.0) / rms
    # A million beams hold a few noise peaks just above the threshold. Drop those, if there is more.
    islands, _ = ndimage.label(in_sigma > nsigma)
    secure_islands = np.unique(islands[in_sigma > nsigma + MASK.secure_margin_sigma])
    if len(secure_islands) == 0:
        return islands > 0
    return np.isin(islands, secure_islands)


def faint_emission(
    restored: np.ndarray, residual: np.ndarray, beam_pixels: float, nsigma: float
) -> np.ndarray:
    """Return a mask of the pixels above `nsigma` once the image is smoothed to about three beams.

    A resolved arc can be far above the noise as a whole, and below it in each beam. The images are
    those of CLEAN, and `beam_pixels` is the beam's FWHM in pixels.
    """
    # Clipping keeps bright emission from spreading into pixels that hold none. A mirrored
    # border would raise the noise along the edges, and double it in the corners.
    clipped = np.minimum(restored, nsigma * robust_rms(residual))
    sigma_pixels = MASK.faint_smoothing_beams * beam_pixels
    smooth = ndimage.gaussian_filter(clipped, sigma_pixels, mode="constant")
    noise = ndimage.gaussian_filter(residual, sigma_pixels, mode="constant")
    return smooth > max(nsigma * robust_rms(noise), -noise.min(), robust_rms(residual))


def padded(mask: np.ndarray, pixels: float) -> np.ndarray:
    """Return `mask`, widened by a distance of `pixels` in all directions."""
    if not mask.any():
        return mask
    return ndimage.distance_transform_edt(~mask) <= pixels


def touches_edge(mask: np.ndarray) -> bool:
    """Return whether the mask holds a pixel on the border of its grid."""
    return bool(mask[[0, -1]].any() or mask[:, [0, -1]].any())


def noise_scale(data: Compressed) -> float:
    """Return the scatter of the data, signal included, over the sigma that their weights claim."""
    return math.sqrt(data.sums.power / data.sums.independent_data)


def smoothed_noise(data: Compressed, sigma_pixels: float) -> float:
    """Return the noise of `data.dirty` after a Gaussian smoothing, as the weights imply it.

    It is infinite if the array resolves out so wide a Gaussian, as nothing can then be detected.
    """
    zero_lag = data.grid.shape
    # The variance of the smoothed image is the peak of the dirty beam, smoothed twice.
    radius = min(math.ceil(8 * sigma_pixels), min(zero_lag) - 1)
    patch = data.beam[tuple(slice(n - radius, n + radius + 1) for n in zero_lag)]
    variance = ndimage.gaussian_filter(patch, math.sqrt(2) * sigma_pixels)[radius, radius]
    is_measured = variance > MASK.min_smoothed_weight * data.total_weight
    return math.sqrt(variance) if is_measured else math.inf


def significance(data: Compressed, mask: np.ndarray) -> float:
    """Return the significance, in sigma, of the brightest emission in the mask."""
    scale = noise_scale(data) or math.inf
    best = 0.0
    # Smoothing brings out extended emission that is faint in each beam.
    for sigma_pixels in MASK.smoothing_pixels:
        peak = ndimage.gaussian_filter(data.dirty, sigma_pixels)[mask].max()
        best = max(best, peak / (scale * smoothed_noise(data, sigma_pixels)))
    return best


def _holds_only_sidelobes(data: Compressed, mask: np.ndarray) -> bool:
    """Return whether the dirty image peaks no higher in the mask than the sidelobes outside it."""
    outside = data.dirty[~mask]
    if outside.size == 0:
        return False
    limit = min(MASK.sidelobe_fraction * outside.max(), MASK.detection_sigma * robust_rms(outside))
    return bool(data.dirty[mask].max() < limit)


def require_emission(data: Compressed, mask: np.ndarray, *, insist: bool = True) -> list[Notice]:
    """Refuse a mask that holds only noise or sidelobes; without `insist`, return a warning."""
    if not noise_scale(data) > 0:
        raise InputError("every selected visibility is zero; check datacolumn and the selection.")
    nsigma = significance(data, mask)
    if nsigma < MASK.detection_sigma:
        cause = f"its brightest point is only {nsigma:.1f} times the noise"
    elif _holds_only_sidelobes(data, mask):
        cause = "it is fainter than the sidelobes around it"
    else:
        return []
    if not insist:
        return [Notice("no_emission", f"The mask holds no emission: {cause}. The source is noise.")]
    raise InputError(
        f"the mask holds no emission: {cause}. Check its position and the field, or let lensmask "
        "find the lens. To set a limit on a source, give lensinvert a number as its strength."
    )
