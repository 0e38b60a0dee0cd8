"""Between `voxels` at `places` (3, voxels) and range `profiles` (pulses, bins), by linear interpolation.

`turns` and `scale` are the cycles of phase and the bins in a metre of range. The last three arguments are buffers.
"""

import numpy as np

from torchsar.kernels.compiled.jit import helper, kernel, share

_ONE, _HALF = np.float32(1), np.float32(0.5)


@helper
def _locate(
    places: np.ndarray,
    run: range,
    antenna: np.ndarray,
    reference: float,
    turns: float,
    scale: float,
    middle: int,
    paths: np.ndarray,
    bins: np.ndarray,
    factors: np.ndarray,
) -> None:
    """Fills `bins`, and `factors` with the share of the next bin and the phase's cosine and sine."""
    x, y, z = places[0, run.start :], places[1, run.start :], places[2, run.start :]
    count, weight = len(run), 3 / len(antenna)
    for at in range(count):
        paths[at] = reference
    for end in range(0, len(antenna), 3):
        a, b, c = antenna[end], antenna[end + 1], antenna[end + 2]
        for at in range(count):
            paths[at] -= weight * np.sqrt((x[at] - a) ** 2 + (y[at] - b) ** 2 + (z[at] - c) ** 2)
    shares, cosines, sines = factors[0], factors[1], factors[2]
    for at in range(count):
        place, cycles = paths[at] * scale + middle, paths[at] * turns
        bins[at], shares[at] = np.int32(place), place - np.floor(place)
        sines[at] = np.pi * (cycles - np.floor(cycles + 0.5))
    for at in range(count):  # Taylor's series of the half angle, good to 4e-6; a call of sin would not vectorize
        half = sines[at]
        square, sine, cosine = half * half, _ONE, _ONE
        for order in (9, 7, 5, 3):
            sine = _ONE - square * np.float32(1 / (order * (order - 1))) * sine
            cosine = _ONE - square * np.float32(1 / (order * (order + 1))) * cosine
        sine, cosine = half * sine, _ONE - _HALF * square * cosine
        cosines[at], sines[at] = cosine * cosine - sine * sine, (sine + sine) * cosine


@kernel
def project(
    part: int,
    parts: int,
    voxels: np.ndarray,
    profiles: np.ndarray,
    places: np.ndarray,
    antennas: np.ndarray,
    ranges: np.ndarray,
    turns: float,
    scale: float,
    paths: np.ndarray,
    bins: np.ndarray,
    factors: np.ndarray,
) -> None:
    """Adds to the profiles of this part's pulses."""
    own, index, middle = factors[part], bins[part], profiles.shape[1] // 2
    for pulse in share(len(ranges), part, parts):
        lower, upper = profiles[pulse], profiles[pulse, 1:]
        for start in range(0, len(voxels), len(index)):
            run, values = range(start, min(start + len(index), len(voxels))), voxels[start:]
            _locate(places, run, antennas[pulse], ranges[pulse], turns, scale, middle, paths[part], index, own)
            for at in range(len(run)):
                real = values[at].real * own[1, at] - values[at].imag * own[2, at]
                imaginary = values[at].real * own[2, at] + values[at].imag * own[1, at]
                far, near = own[0, at], _ONE - own[0, at]
                lower[index[at]] += np.complex64(complex(near * real, near * imaginary))
                upper[index[at]] += np.complex64(complex(far * real, far * imaginary))


@kernel
def backproject(
    part: int,
    parts: int,
    voxels: np.ndarray,
    profiles: np.ndarray,
    places: np.ndarray,
    antennas: np.ndarray,
    ranges: np.ndarray,
    turns: float,
    scale: float,
    paths: np.ndarray,
    bins: np.ndarray,
    factors: np.ndarray,
) -> None:
    """Adds to this part's voxels."""
    own, index, middle = factors[part], bins[part], profiles.shape[1] // 2
    ours = share(len(voxels), part, parts)
    for pulse in range(len(ranges)):
        lower, upper = profiles[pulse], profiles[pulse, 1:]
        for start in range(ours.start, ours.stop, len(index)):
            run, values = range(start, min(start + len(index), ours.stop)), voxels[start:]
            _locate(places, run, antennas[pulse], ranges[pulse], turns, scale, middle, paths[part], index, own)
            for at in range(len(run)):
                first, second, far = lower[index[at]], upper[index[at]], own[0, at]
                real = first.real + far * (second.real - first.real)
                imaginary = first.imag + far * (second.imag - first.imag)
                values[at] += np.complex64(
                    complex(real * own[1, at] + imaginary * own[2, at], imaginary * own[1, at] - real * own[2, at])
                )
