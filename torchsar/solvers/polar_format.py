"""The polar format algorithm."""

import math

import numpy as np
import scipy
import torch
from torch import Tensor
from torch.nn.functional import grid_sample, pad

from torchsar.core.errors import InputError
from torchsar.core.memory import require_memory
from torchsar.core.tensors import cast_like, centered_range, typical_step
from torchsar.geometry import Geometry, Grid
from torchsar.geometry.grid import positions_of
from torchsar.geometry.ranges import RADIANS_PER_METRE_HERTZ, paths_to, wavevectors
from torchsar.linalg.complex import cis, wrap

_UPSAMPLING = 4  # bicubic interpolation of data upsampled this much is good to about −50 dB
_MARGIN = 8  # empty samples around the raster, for the interpolation to ring into
_BYTES_PER_CELL = 200
_FITTED_PULSES = 9


def polar_format(samples: Tensor, weights: Tensor, geometry: Geometry, grid: Grid) -> Tensor:
    """The image of each channel, in which a scatterer on a pixel keeps its amplitude."""
    geometry = geometry.monostatic
    if samples.ndim == 3:
        frequencies = geometry.frequencies.expand(samples.shape)
        positions = geometry.positions.expand(*samples.shape[:-1], 3)
        channels = zip(samples, weights, map(Geometry, frequencies, positions), strict=True)
        return torch.stack([polar_format(*channel, grid) for channel in channels])

    k = geometry.wavevectors[:2]
    centred = samples * weights * cast_like(cis(wrap(-k[0] * grid.center[0] - k[1] * grid.center[1])), samples)
    raster, azimuth, radii = _polar_raster(torch.stack([centred, weights.to(centred.dtype)]), geometry)

    # This step repeats the image no sooner than the polar raster does, in any direction.
    step = 2 * math.pi / (math.hypot(*geometry.unambiguous_extent) + max(grid.extent))
    cells = (k.amax((1, 2)) - k.amin((1, 2))) / step + 4 * _MARGIN
    require_memory(_BYTES_PER_CELL * float(cells.prod()), "the polar format of this aperture", "use method=matched")
    kx, ky = ((axis.max() + axis.min()) / 2 + step * centered_range(int(n)) for axis, n in zip(k, cells, strict=True))

    spectrum, coverage = _resample(raster, azimuth, radii, kx, ky)
    image = _zoom_fft(spectrum, kx, grid.spacing[0], grid.shape[1])
    return _zoom_fft(image.mT, ky, grid.spacing[1], grid.shape[0]).mT / coverage.real.sum()


def straightened(samples: Tensor, weights: Tensor, geometry: Geometry, grid: Grid) -> Tensor:
    """`polar_format`, with each pixel read where plane waves put its scatterer. Any defocus stays."""
    if samples.ndim == 3:
        bands = geometry.frequencies.expand(samples.shape)
        antenna_positions = geometry.antenna_positions.expand(*samples.shape[:-1], -1)
        channels = zip(samples, weights, map(Geometry.of_antenna_positions, bands, antenna_positions), strict=True)
        return torch.stack([straightened(*channel, grid) for channel in channels])

    order = geometry.azimuth.argsort()
    antenna_positions = geometry.antenna_positions[
        order[torch.linspace(0, len(order) - 1, _FITTED_PULSES, device="cpu").round().long()]
    ]
    band = torch.stack(geometry.frequencies.aminmax())
    pixels = positions_of(grid)
    paths = paths_to(antenna_positions, pixels)
    phases = (RADIANS_PER_METRE_HERTZ * band[:, None] * paths[:, None]).flatten(0, 1)
    k = wavevectors(band, antenna_positions)[:2].flatten(1).T
    places = torch.linalg.pinv(k - k.mean(0)) @ (phases - phases.mean(0))

    (low, high), steps = places.aminmax(dim=1), places.new_tensor(geometry.resolution) / _UPSAMPLING
    counts = (((high - low) / steps).ceil() + 2 * _MARGIN).long().tolist()
    require_memory(_BYTES_PER_CELL * math.prod(counts), "the polar format of this grid", "use method=matched")
    fine = Grid(counts[::-1], steps, (low + high) / 2)
    carrier = cis(wrap(k[:, 0].mean() * fine.x + k[:, 1].mean() * fine.y[:, None]))
    planes = torch.view_as_real(polar_format(samples, weights, geometry, fine) * cast_like(carrier, samples))
    first, last = (torch.stack([fine.x[at], fine.y[at]]) for at in (0, -1))
    points = cast_like(2 * (places.T - first) / (last - first) - 1, planes).reshape(1, *grid.shape, 2)
    values = grid_sample(planes.movedim(-1, 0)[None], points, mode="bicubic", align_corners=True)[0]
    return torch.complex(*values) * cast_like(cis(wrap(-phases.mean(0))), samples).reshape(grid.shape)


def _polar_raster(values: Tensor, geometry: Geometry) -> tuple[Tensor, Tensor, Tensor]:
    """The values on evenly spaced slots, with zeros in any gap; each slot's azimuth; and its first and last radius."""
    radii = geometry.wavevectors[:2].norm(dim=0)
    azimuth = geometry.azimuth.deg2rad()
    rows, columns = _slots(azimuth), _slots(geometry.frequencies.expand(geometry.shape)[0])
    if rows.max() == 0 or columns.max() == 0:
        raise InputError("method 'pfa' needs at least two pulses and two frequencies; use method=matched")
    shape = int(rows.max()) + 1, int(columns.max()) + 1
    require_memory(64 * _UPSAMPLING**2 * math.prod(shape), "the polar format of this aperture", "use method=matched")
    raster = values.new_zeros(2, math.prod(shape))
    raster = raster.index_add(1, (rows[:, None] * shape[1] + columns).flatten().to(values.device), values.flatten(1))
    order, every = azimuth.argsort(), np.arange(shape[0])
    azimuths, first, last = (
        torch.from_numpy(np.interp(every, rows[order], each[order])) for each in (azimuth, radii.amin(1), radii.amax(1))
    )
    return raster.unflatten(1, shape), azimuths, torch.stack([first, last])


def _slots(values: Tensor) -> Tensor:
    """Each value's place in a sequence that steps evenly, skipping the places of values left out."""
    ordered, order = values.sort()
    steps = (ordered.diff(prepend=ordered[:1]) / typical_step(values).clamp(min=1e-300)).round().long()
    return steps.cumsum(0)[order.argsort()]


def _resample(raster: Tensor, azimuth: Tensor, radii: Tensor, kx: Tensor, ky: Tensor) -> Tensor:
    """The raster at the points of a rectangular one: upsampled by FFT, then read by bicubic interpolation."""
    pulses, frequencies = raster.shape[-2:]
    middle, pitch = (azimuth[0] + azimuth[-1]) / 2, _MARGIN * (azimuth[-1] - azimuth[0]) / (pulses - 1)
    angles = middle + wrap(torch.atan2(ky[:, None], kx) - middle)
    knots = np.r_[azimuth[0] - pitch, azimuth, azimuth[-1] + pitch]
    rows = torch.from_numpy(np.interp(angles, knots, np.r_[-_MARGIN, np.arange(pulses), pulses - 1 + _MARGIN]))
    first, last = (torch.from_numpy(np.interp(angles, azimuth, radius)) for radius in radii)
    columns = (torch.hypot(ky[:, None], kx) - first) / (last - first) * (frequencies - 1)
    inside = (angles - middle).abs() < (azimuth[-1] - middle) + pitch

    fine = _upsample(_upsample(pad(raster, [_MARGIN] * 4)).mT).mT
    places = [
        (index + _MARGIN) * _UPSAMPLING / (n - 1) for index, n in zip((columns, rows), fine.shape[:0:-1], strict=True)
    ]
    planes = torch.view_as_real(fine).movedim(-1, 1)
    points = cast_like(2 * torch.stack(places, -1) - 1, planes).expand(2, -1, -1, -1)
    values = grid_sample(planes, points, mode="bicubic", align_corners=True)
    return torch.complex(values[:, 0], values[:, 1]) * inside.to(values.device)


def _upsample(values: Tensor) -> Tensor:
    count = values.shape[-1]
    low, high = torch.fft.fft(values, norm="forward").split([(count + 1) // 2, count // 2], -1)
    return torch.fft.ifft(torch.cat([pad(low, (0, (_UPSAMPLING - 1) * count)), high], -1), norm="forward")


def _zoom_fft(spectrum: Tensor, k: Tensor, spacing: float, count: int) -> Tensor:
    """`Σ spectrum[m] · exp(−j · k[m] · x)` at `count` centred pixels, by Bluestein's FFT, which suits any spacing."""
    rate, bins, pixels = float(k[1] - k[0]) * spacing, centered_range(len(k)), centered_range(count)
    lags = pixels[0] - bins[-1] + torch.arange(len(k) + count - 1, device="cpu")
    before, chirp, after = (
        cast_like(cis(wrap(phase)), spectrum)
        for phase in (
            -rate * bins**2 / 2,
            rate * lags**2 / 2,
            -rate * pixels**2 / 2 - k[len(k) // 2] * spacing * pixels,
        )
    )
    length = scipy.fft.next_fast_len(len(lags))
    convolved = torch.fft.ifft(torch.fft.fft(spectrum * before, length) * torch.fft.fft(chirp, length))
    return convolved[..., len(k) - 1 : len(lags)] * after
