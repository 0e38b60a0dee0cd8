"""Figures of merit that need no truth, read at one bright point and one patch of clutter."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

from torchsar.geometry import Grid
from torchsar.metrics import images as metrics

_CLUTTER_BOX = 32
_EDGE = 10


class Probes:
    """Where every image is measured: the matched filter's brightest point, and its flattest patch of clutter."""

    def __init__(self, matched: Tensor) -> None:
        rows, columns = matched.shape
        margin = min(_EDGE, (min(rows, columns) - 1) // 4)
        inner = matched[margin : rows - margin, margin : columns - margin]
        row, column = divmod(int(inner.argmax()), inner.shape[1])
        self.peak = row + margin, column + margin

        side = max(1, min(_CLUTTER_BOX, min(rows, columns) // 3))
        power, stride = (matched / matched.max()).nan_to_num().double()[None], max(1, side // 2)
        means, highest = avg_pool2d(power, side, stride)[0], max_pool2d(power, side, stride)[0]
        typical = (means / means.median()).log().abs() < 0.5
        row, column = divmod(int(torch.where(typical, highest / means, math.inf).argmin()), means.shape[1])
        self.clutter = slice(row * stride, row * stride + side), slice(column * stride, column * stride + side)

    def stands_alone(self, matched: Tensor, response: Tensor) -> bool:
        """Whether the ring around the bright point holds little but its sidelobes. `response` is a lone point's."""
        middle = response.shape[0] // 2, response.shape[1] // 2
        own, found = (
            10 ** (metrics.sidelobe_energy_db(*each) / 10) for each in ((response, middle), (matched.sqrt(), self.peak))
        )
        return found < 3 * own + 0.1  # a point between pixels has higher sidelobes, relative to its highest pixel

    def measure(self, power: Tensor, grid: Grid, sidelobes: bool = True) -> dict[str, Any]:
        """The figures of one power map. An image with no clutter left has no number of looks."""
        magnitudes = power.double().sqrt()
        peak, clutter = metrics.peak_near(magnitudes, self.peak, 2), power[self.clutter].double()
        widths = [
            pixels * step for pixels, step in zip(metrics.main_lobe_width(magnitudes, peak), grid.spacing, strict=True)
        ]
        contrast = float(10 * (power[peak] / clutter.mean()).log10())
        ring = {
            "peak sidelobe (dB)": round(metrics.peak_sidelobe_db(magnitudes, peak), 1),
            "sidelobe energy (dB)": round(metrics.sidelobe_energy_db(magnitudes, peak), 1),
        }
        return {
            "lobe x (m)": round(widths[0], 3),
            "lobe y (m)": round(widths[1], 3),
            **(ring if sidelobes else {}),
            "target/clutter (dB)": round(contrast, 1),
            "looks": round(metrics.equivalent_looks(clutter), 1) if contrast < 90 else "",
        }
