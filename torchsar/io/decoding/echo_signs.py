"""Noticing that a complex matrix holds echoes, frequency by angle, and is no image."""

import re
from collections.abc import Mapping

import numpy as np

from torchsar.core.errors import InputError
from torchsar.data.image_file import ImageFile
from torchsar.io.options import ReadOptions

_FREQUENCY = re.compile(r"fre?q|[gm]?hz|^f(_?(vec|list|axis|s))?$", re.IGNORECASE)
_ANGLE = re.compile(r"azi|angle|ang$|theta|phi|aspect|deg|rad$|^(az|th)(_|$)", re.IGNORECASE)
_SAMPLE = 1024  # on each side
_FEWEST = 16
_NEIGHBOURS = 7  # bins on each side of the box in which the transform of speckle is even
_LEAST_PEAKINESS = 4.0  # speckle has 2 at most, however narrow its band
_BRIGHT_SHARE = 0.05


def refuse_echoes(image: ImageFile, arrays: Mapping[str, np.ndarray], options: ReadOptions) -> None:
    """Raise, with the keys to give, unless it is an image or the user has said that it is."""
    if options.describes_an_image or min(image.shape[-2:]) < _FEWEST:
        return
    vectors = [name for name, each in arrays.items() if _is_axis(np.squeeze(each), image.shape)]
    frequencies, angles = (
        next((name for name in vectors if pattern.search(name.rpartition(".")[2])), None)
        for pattern in (_FREQUENCY, _ANGLE)
    )
    if frequencies and (angles or len(vectors) == 1):
        sign = f"'{frequencies}' fits one of its axes"
    elif _has_sparse_transform(np.nan_to_num(np.asarray(image.middle(_SAMPLE).whole()))):
        sign = "its Fourier transform is a few sharp points"
    else:
        return
    raise InputError(
        f"this looks like raw echoes and not an image: {sign}. For a turntable, set "
        f"input.frequencies={frequencies or '[first,last] in Hz'} and "
        f"input.angles={angles or '[first,last] in degrees'}; for a track, input.positions. "
        "If it is an image, set input.spacing"
    )


def _is_axis(values: np.ndarray, shape: tuple[int, ...]) -> bool:
    if values.ndim != 1 or values.dtype.kind not in "iuf" or len(values) not in shape[-2:]:
        return False
    steps = np.diff(values.astype(float))
    return max((steps > 0).mean(), (steps < 0).mean()) > 0.9  # angles may wrap around


def _has_sparse_transform(pixels: np.ndarray) -> bool:
    from scipy.ndimage import uniform_filter  # slow to import

    pixels = pixels.reshape(-1, *pixels.shape[-2:])[0]
    if (pixels == pixels.flat[0]).all():
        return False
    pixels = pixels / np.abs(pixels).max()
    own, power = np.abs(pixels) ** 2, np.abs(np.fft.fft2(pixels - pixels.mean(), norm="ortho")) ** 2
    ordered = np.sort(power, axis=None)
    bright = ordered[-max(1, int(_BRIGHT_SHARE * power.size)) :].sum()
    peakiness = (power**2).sum() / (uniform_filter(power, _NEIGHBOURS, mode="wrap") ** 2).sum()
    return bool(bright > own.sum() / 2 and peakiness > _LEAST_PEAKINESS and (power**2).sum() > 5 * (own**2).sum())
