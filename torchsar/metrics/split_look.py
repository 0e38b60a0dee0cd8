"""Judging a power map without the truth: the two halves of a band see one scene through independent speckle."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchsar.core.errors import InputError
from torchsar.data import ComplexImage
from torchsar.data.bands import Band, hamming_samples
from torchsar.data.header import why_no_phase
from torchsar.linalg import squared_magnitude
from torchsar.measurements.images import without_drift

_KEPT = 0.94  # of the band: at its very edges the window is not known well enough to be divided out
_WEAKEST_GAIN = 0.02  # of the window's highest
_PEDESTAL, _PIXELS_PER_CELL = 0.7, 1.25  # as a vendor would form a look
BORDER = 6
KNEE = 20.0  # a ratio beyond this counts by its log, or a few glints would decide the score
BLURS = (0.5, 0.7, 1.0, 1.4, 2.0, 2.8, 4.0, 5.6, 8.0)  # pixels
GAIN_STEPS = 15


def split_look_gain(image: ComplexImage, estimate: Callable[[ComplexImage], Tensor]) -> float:
    """How much better `estimate` predicts one half of the band from the other than the best Gaussian blur does.

    `estimate` takes a look and returns its power map. The figure is in milli-nats per pixel, averaged over a split
    along each axis. Each map gets its best overall gain, and counts as it is or blurred by the point response,
    whichever is better, so that sharpness is not punished.

    >>> speckle = torch.randn(64, 64, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    >>> split_look_gain(ComplexImage(speckle, 1.0, Band()), lambda look: look.samples.abs() ** 2) < -100
    True
    """
    from scipy.ndimage import gaussian_filter  # slow to import

    require_split(image)
    gains = []
    for axis in (-1, -2):
        given, held = looks_of(image, axis)
        power = estimate(given).detach().cpu()
        if power.shape != held.samples.shape or power.is_complex():
            raise InputError(f"the estimate must be a real map of its look's shape, {tuple(held.samples.shape)}")
        intensity = squared_magnitude(given.samples).double().numpy()
        blurs = [torch.from_numpy(gaussian_filter(intensity, sigma, axes=(-2, -1))) for sigma in BLURS]
        best_blur = torch.stack([_fair_loss(blur, held) for blur in blurs]).amin(0)
        gains.append(best_blur - _fair_loss(power, held))
    return 1e3 * float(torch.stack(gains).mean())


def require_split(image: object) -> None:
    """Raise unless it can be scored."""
    if not isinstance(image, ComplexImage):
        raise InputError(f"the split-look score needs a formed image, got {type(image).__name__}")
    if reason := why_no_split(image):
        raise InputError(f"no split-look score: {reason}")


def looks_of(image: ComplexImage, axis: int) -> list[ComplexImage]:
    """The images of the two halves of its band along an axis."""
    parts = halves(white_spectrum(image), axis)
    shape = [round(_PIXELS_PER_CELL * count) for count in parts[0].shape[-2:]]
    return [form_look(each, shape, [hamming_samples(_PEDESTAL)] * 2) for each in parts]


def why_no_split(image: ComplexImage) -> str | None:
    """The reason, if this image cannot be scored."""
    if reason := why_no_phase(image.header):
        return reason
    cells = white_spectrum(image).shape[-2:]
    if min(cells) // 2 * _PIXELS_PER_CELL < 3 * BORDER:
        return "the image has only {}×{} resolution cells".format(*cells)
    return None if image.samples.any() else "the image is empty"


def white_spectrum(image: ComplexImage) -> Tensor:
    """The middle of the band in rising order, without its drift or its window."""
    pixels = without_drift(image, image.samples.detach().cpu())
    spectrum = torch.fft.fft2(pixels / (pixels.abs().max() + 1e-30)).to(torch.complex64)
    for axis, band in zip((-1, -2), image.bands, strict=True):
        offsets, response = band.offsets(spectrum.shape[axis]), band.response(spectrum.shape[axis])
        bins = offsets.argsort()
        bins = bins[(offsets[bins].abs() <= _KEPT * band.width / 2) & (response[bins] > _WEAKEST_GAIN * response.max())]
        spectrum = (spectrum.movedim(axis, -1)[..., bins] / response[bins].float()).movedim(-1, axis)
    return spectrum


def halves(spectrum: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """The lower and the upper half along an axis."""
    half = spectrum.shape[axis] // 2
    return spectrum.narrow(axis, 0, half), spectrum.narrow(axis, half, half)


def form_look(spectrum: Tensor, shape: Sequence[int], windows: Sequence[tuple[float, ...]]) -> ComplexImage:
    """The image of `shape` with this spectrum at baseband, under a window for its rows and one for its columns."""
    bands = []
    for axis, count, window in zip((-2, -1), shape, windows, strict=True):
        cells = spectrum.shape[axis]
        bands.append(Band(cells / count, 0.0 if cells % 2 else -0.5 / count, window))
        lines = spectrum.movedim(axis, -1)
        padded = lines.new_zeros(*lines.shape[:-1], count)
        padded[..., (np.arange(cells) - cells // 2) % count] = lines
        spectrum = (padded * bands[-1].response(count).float()).movedim(-1, axis)
    return ComplexImage(torch.fft.ifft2(spectrum), 1.0, (bands[1], bands[0]))


def expected_intensity(power: Tensor, look: ComplexImage) -> Tensor:
    """The mean intensity that a scene of this power has in `look`."""
    shape = power.shape[-2:]
    blurred = torch.fft.irfft2(torch.fft.rfft2(power) * torch.fft.rfft2(point_power(look, shape).to(power)), shape)
    return blurred.clamp(min=0) + 1e-3 * power  # beside a bright point, the FFT's rounding may reach zero


def point_power(look: ComplexImage, shape: Sequence[int]) -> Tensor:
    """The intensity of a point in the first pixel."""
    axes = zip(look.bands[::-1], shape, strict=True)
    return torch.outer(*(squared_magnitude(torch.fft.ifft(band.response(count))) for band, count in axes))


def speckle_loss(expected: Tensor, intensity: Tensor) -> Tensor:
    """Per pixel, minus the log-likelihood of speckle with this mean, in nats."""
    return loss_of_ratios(expected.log(), intensity / expected)


def loss_of_ratios(log_expected: Tensor, ratios: Tensor) -> Tensor:
    """The same, from the observed over the expected."""
    return log_expected + ratios.clamp(max=KNEE) + KNEE * (ratios.clamp(min=KNEE) / KNEE).log()


def _fair_loss(power: Tensor, look: ComplexImage) -> Tensor:
    inside = (..., slice(BORDER, -BORDER), slice(BORDER, -BORDER))
    intensity = squared_magnitude(look.samples).double()[inside].flatten(-2)
    maps = torch.stack([power.double(), expected_intensity(power.double(), look)])[inside].flatten(-2)
    maps = maps + 1e-9 * maps.mean(-1, keepdim=True) + 1e-200
    maps = maps * (intensity / maps).median(-1, keepdim=True).values.clamp(min=1e-100)
    for _ in range(GAIN_STEPS):
        maps = maps * (intensity / maps).clamp(max=KNEE).mean(-1, keepdim=True).clamp(min=1e-3)
    return speckle_loss(maps, intensity).mean(-1).amin(0)
