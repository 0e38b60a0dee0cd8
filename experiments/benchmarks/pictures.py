"""Draws the manual's pictures of real scenes: `python -m torchsar.experiments.benchmarks.pictures FOLDER`."""

import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from torch import Tensor

import torchsar as ts
from torchsar.plotting.scale import Scale
from torchsar.products.covariance import interferograms

from .covariance_cases import boxcar
from .harness import data_folder
from .learned import real_scenes
from .merlin import SETTINGS, merlin

Panel = tuple[str, Tensor]
_SHOWN = ("Sentinel-1 coast", "MSTAR T72", "UAVSAR, 40 MHz", "Gotcha")
_WINDOW = {"shape": (256, 256), "spacing": 0.25, "center": (-10, 0)}
_PAPER = {"method": "fused_lasso", "subapertures": {"width": 2}, "frequency_fraction": 0.25}
_METHODS = ("matched", "point", "region", "dictionary", "fused_lasso", "dedr", "learned")


def three_ways(image: ts.ComplexImage) -> list[Panel]:
    """As intensity. MERLIN has the settings with which it scores best on this scene."""
    peer = max(
        (partial(merlin, weights=weights, level=level) for weights, level in SETTINGS),
        key=partial(ts.metrics.split_look_gain, image),
    )
    result = ts.reconstruct(image, "learned")
    ours = result.power * result.intensity_factor
    return [("as delivered", image.samples.abs().square()), ("MERLIN", peer(image)), ("learned", ours)]


def sheet(rows: Sequence[Sequence[tuple[str, Tensor, Tensor]]], inches: float) -> Figure:
    """Each panel is a title, a map, and the map that sets its grey levels."""
    figure = Figure((inches * len(rows[0]), (inches + 0.25) * len(rows)), layout="constrained")
    for axes, row in zip(figure.subplots(len(rows), len(rows[0]), squeeze=False), rows, strict=True):
        for each, (title, power, guide) in zip(axes, row, strict=True):
            low, high = guide.log10().quantile(guide.new_tensor([0.002, 0.9993])).tolist()
            each.imshow(power.log10(), cmap="gray", vmin=low - 0.3, vmax=high + 0.1, origin="lower", aspect="auto")
            each.set_title(title, fontsize="medium")
            each.set_axis_off()
    return figure


def draw(folder: Path, names: Sequence[str] = _SHOWN) -> None:
    """`learned.jpg` of these scenes, and the README's `enhance.jpg` of the first two."""
    scenes = real_scenes()
    panels = {name: three_ways(scenes[name]) for name in names}
    rows = [[(f"{name}: {title}", power, each[2][1]) for title, power in each] for name, each in panels.items()]
    pairs = [[(title, *row[at][1:]) for row in rows[:2] for title, at in (("before", 0), ("after", 2))]]
    for name, figure in (("learned", sheet(rows, 4.0)), ("enhance", sheet(pairs, 3.6))):
        figure.savefig(folder / f"{name}.jpg", dpi=100, pil_kwargs={"quality": 88})


def draw_defaults(folder: Path) -> None:
    """Every method's default picture of a Gotcha window and of a chip, on the scale of `picture.png`."""
    scenes: dict[str, tuple[str, dict[str, Any]]] = {
        "gotcha": ("gotcha", {"grid": _WINDOW}),
        "chip": ("mstar/T72_HB03787.015", {}),
    }
    for name, (path, keys) in scenes.items():
        data, figure = ts.read(data_folder() / path), Figure((16, 8.5), layout="constrained")
        runs: dict[str, dict[str, Any]] = {method: {"method": method} for method in _METHODS}
        runs |= {"point, tune=true": {"tune": True}} if name == "chip" else {"fused_lasso, 2° parts of 25%": _PAPER}
        scale = Scale.showing(ts.reconstruct(data, "matched", **keys).power)
        for axes, (title, run) in zip(figure.subplots(2, 4).flat, runs.items(), strict=True):
            result = ts.reconstruct(data, **keys, **run)
            axes.imshow(
                scale.brightness(result.power * result.intensity_factor), "gray", vmin=0, vmax=1, origin="lower"
            )
            axes.set_title(title)
            axes.set_axis_off()
        figure.savefig(folder / f"defaults-{name}.jpg", dpi=90, pil_kwargs={"quality": 88})


def draw_pair(folder: Path) -> None:
    """`covariance.jpg`: the Frankfurt pair."""
    pair = ts.read(data_folder() / "pair")
    assert isinstance(pair, ts.ComplexImage)
    result, figure = ts.reconstruct(pair, "covariance"), Figure((15, 5.1), layout="constrained")
    powers = result.power * result.intensity_factor
    panels: dict[str, Any] = {
        "red: first, cyan: second": (Scale.showing(powers).brightness(powers[[0, 1, 1]].movedim(0, -1)), {})
    }
    both = {"covariance": result.extras, "5×5": interferograms(boxcar(pair, 5))}
    for name, style in (
        ("phase", {"cmap": "hsv", "clim": (-3.14, 3.14)}),
        ("coherence", {"cmap": "gray", "clim": (0, 1)}),
    ):
        panels |= {f"{name}: {title}": (maps[name][0].numpy(), style) for title, maps in both.items()}
    for axes, (title, (picture, style)) in zip(figure.subplots(1, 5), panels.items(), strict=True):
        axes.imshow(picture, origin="lower", interpolation="nearest", **style)
        axes.set_title(title)
        axes.set_axis_off()
    figure.savefig(folder / "covariance.jpg", dpi=105, pil_kwargs={"quality": 88})


if __name__ == "__main__":
    draw(Path(sys.argv[1]))
    draw_defaults(Path(sys.argv[1]))
    draw_pair(Path(sys.argv[1]))
