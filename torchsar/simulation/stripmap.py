"""Raw stripmap echoes, sample by sample from exact ranges."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from torchsar.core.errors import InputError, require_count
from torchsar.core.parameters import Range, require_number
from torchsar.core.tensors import as_pair
from torchsar.data import RawEchoes
from torchsar.data.header import Header, Provenance
from torchsar.geometry.ranges import SPEED_OF_LIGHT
from torchsar.geometry.stripmap import StripmapRadar
from torchsar.linalg.complex import cis
from torchsar.simulation.collection import with_noise
from torchsar.simulation.scatterers import Scatterers


def stripmap_echoes(
    scene: Scatterers,
    radar: StripmapRadar,
    shape: Sequence[int],
    *,
    snr: float | None = None,
    missing_pulses: float = 0.0,
    seed: int = 0,
) -> RawEchoes:
    """The (pulses, samples) that `radar` records of `scene`, whose x is the range of closest approach.

    Each scatterer is seen while its Doppler frequency is within the radar's `doppler_bandwidth`, or else its PRF, of
    the centroid. The platform stands still during a pulse. The keywords are those of `simulate`.

    >>> radar = StripmapRadar(carrier=1e10, chirp_rate=1e13, pulse_length=4e-6, sampling_rate=5e7, prf=200,
    ...                       velocity=100, near_range=5e3, doppler_centroid=0, doppler_bandwidth=160)
    >>> stripmap_echoes(Scatterers([[5400, 128]], [2j]), radar, (512, 256)).samples.abs().max().round().item()
    2.0
    """
    pulses, count = (require_count("shape", each) for each in as_pair("shape", shape))
    require_number("missing_pulses", missing_pulses, Range(1, zero=True))
    if scene.amplitudes.shape[1:] != (1, 1) or scene.locations[:, 2].any():
        raise InputError("a stripmap scene lies in the slant plane, and each of its scatterers has one amplitude")
    times = (radar.first_pulse + torch.arange(pulses, device="cpu").double()) / radar.prf
    samples = torch.zeros(pulses, count, dtype=torch.complex128, device="cpu")
    delays = 2 * radar.near_range / SPEED_OF_LIGHT + torch.arange(count, device="cpu").double() / radar.sampling_rate
    for (x, y, _), amplitude in zip(scene.locations.tolist(), scene.amplitudes.flatten(), strict=True):
        velocity = radar.velocity + radar.velocity_slope * (x - radar.near_range)
        ahead = velocity * (y / (radar.ground_velocity or radar.velocity) - times)
        ranges = (ahead**2 + x**2).sqrt()
        doppler = 2 * velocity / radar.wavelength * ahead / ranges
        is_lit = (doppler - (radar.doppler_centroid or 0.0)).abs() <= (radar.doppler_bandwidth or radar.prf) / 2
        ranges = ranges[is_lit, None]
        since = delays - 2 * ranges / SPEED_OF_LIGHT
        phases = math.pi * radar.chirp_rate * since**2 - 4 * math.pi / radar.wavelength * ranges
        samples[is_lit] += amplitude * cis(phases) * (since.abs() <= radar.pulse_length / 2)
    random = np.random.default_rng(seed)
    samples = with_noise(samples, snr, random)
    is_kept = torch.from_numpy(random.permutation(pulses) >= round(missing_pulses * pulses))
    header = Header(wavefronts="exact", provenance=Provenance("simulation"))
    return RawEchoes(samples, radar, None if is_kept.all() else is_kept[:, None], header=header)
