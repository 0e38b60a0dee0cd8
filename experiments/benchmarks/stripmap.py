"""The stripmap operator against its own FFTs, and focusing the ALOS echoes."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

import torchsar as ts
from torchsar.operators.chirp_scaling import ChirpScaling

from ..stripmap import RADARS
from .harness import Row, command_memory, data_folder, duration, median_seconds


def run() -> Iterator[Row]:
    satellite = replace(RADARS["satellite"][0], doppler_centroid=-6900)
    for radar, shape in ((satellite, (4096, 4096)), (RADARS["airborne"][0], (1024, 1024))):
        operator = ts.operators.Stripmap(radar, shape)
        scene, echoes = (torch.randn(each, dtype=torch.complex64) for each in (operator.input_shape, shape))
        rows, columns = ChirpScaling(radar, operator.grid, shape).lengths
        narrow, wide = (torch.randn(rows, count, dtype=torch.complex64) for count in (shape[1], columns))
        contenders = partial(operator, scene), partial(operator.adjoint, echoes), partial(_transforms, narrow, wide)
        *times, bare = median_seconds(contenders, rounds=7)
        for name, ours in zip(("forward", "adjoint"), times, strict=True):
            what = f"`Stripmap.{name}`, {shape[0]}×{shape[1]} samples"
            yield Row(what, duration(ours), f"{duration(bare)}, its four FFTs", f"{ours / bare:.2f}× the time")
    alos = data_folder() / "stripmap/alos_raw.h5"
    yield command_memory("`matched` on the ALOS echoes", "reconstruct", alos, "method=matched")


def _transforms(narrow: Tensor, wide: Tensor) -> None:
    """Padded along azimuth, and then along range too."""
    torch.fft.ifft(torch.fft.fft(narrow, dim=0), dim=0)
    torch.fft.ifft(torch.fft.fft(wide))
