"""Every method and a training step, timed on a device and on the CPU."""

import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from pydantic import Field, PositiveInt
from torch import Tensor

import torchsar as ts
from torchsar.core.errors import unknown
from torchsar.measurements.settings import choose_device
from torchsar.methods.registry import METHODS
from torchsar.plotting import drawing
from torchsar.simulation.collection import complex_noise
from torchsar.simulation.scenes import scattered_points, square_band
from torchsar.solvers.driver import Progress

from .common import BaseExperiment, Outcome, Table, counted, without_doubts

_RESOLUTION, _SPACING, _CLUTTER = 0.375, 0.3, 0.03
_STAGES, _SCATTERERS = 5, 4
_TRAINING = "training"

Job = Callable[[torch.device], Callable[[], Tensor]]
"""Sets up on a device, and gives what is timed. That returns values on the host, and so waits for the device."""


class Experiment(BaseExperiment):
    size: int = Field(ge=16)
    methods: list[str] | None
    batch_size: PositiveInt
    rounds: PositiveInt

    @without_doubts()
    def run(self, inputs: list[str], progress: Progress) -> Outcome:
        devices, table = list(dict.fromkeys([torch.device("cpu"), self._device])), []
        for name, job in counted(list(self._jobs()), progress):
            runs = [job(device) for device in devices]
            first = [run() for run in runs]  # which also compiles, and plans the FFTs
            rounds = [[_seconds(run) for run in runs] for _ in range(self.rounds)]
            times = [statistics.median(each) for each in zip(*rounds, strict=True)]
            row = {"what": name} | {
                f"{device.type} (s)": float(f"{each:.3g}") for device, each in zip(devices, times, strict=True)
            }
            if len(devices) > 1:
                difference = float((first[1] - first[0]).norm() / first[0].norm())
                row |= {"times as fast": float(f"{times[0] / times[1]:.2g}"), "difference": f"{difference:.0e}"}
            table.append(row)
        return Outcome({"speed": _plot(table)}, {"speed": table})

    @property
    def _device(self) -> torch.device:
        """Unlike elsewhere, `auto` takes Apple's GPU too."""
        is_apple = self.device == "auto" and torch.backends.mps.is_available()
        return choose_device("mps" if is_apple else self.device)

    def _jobs(self) -> Iterator[tuple[str, Job]]:
        names = [*(name for name, each in METHODS.items() if not each().needs().stack), _TRAINING]
        for name in names if self.methods is None else self.methods:
            if name not in names:
                raise unknown("method", name, names)
            if name == _TRAINING:
                yield f"a training step of hqs on {self.batch_size}", self._training_step
            else:
                yield name, partial(self._imaging, name)

    def _imaging(self, name: str, device: torch.device) -> Callable[[], Tensor]:
        data, truths = self._scenes(METHODS[name]().needs().channels)
        keys: dict[str, Any] = {"grid": ts.Grid(self.size, _SPACING), "device": device}
        keys |= {"max_scatterers": _SCATTERERS} if "max_scatterers" in METHODS[name].model_fields else {}
        data = data if len(truths) > 1 else data.channels()[0]
        return lambda: ts.reconstruct(data, name, **keys).power.cpu().sqrt()

    def _training_step(self, device: torch.device) -> Callable[[], Tensor]:
        data, truths = (each.to(device) for each in self._scenes(self.batch_size))
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.seed)
            model = ts.learning.Trainable(ts.methods.Hqs(iterations=_STAGES, tolerance=None), prior="network")
        optimizer = torch.optim.Adam(model.to(device).parameters())

        def step() -> Tensor:
            optimizer.zero_grad()
            images = model(data, grid=ts.Grid(self.size, _SPACING), margin=False, device=device).image
            ts.linalg.squared_magnitude(images - truths).mean().backward()
            optimizer.step()
            return images.detach().cpu().abs()

        return step

    def _scenes(self, count: int) -> tuple[Any, Tensor]:
        """Points over clutter."""
        geometry, random = square_band(_RESOLUTION, self.size), np.random.default_rng(self.seed)
        clutter = _CLUTTER * complex_noise(torch.Size([count, self.size, self.size]), random)
        truths = (scattered_points(self.size, self.seed) + clutter).to(torch.complex64)
        return ts.PhaseHistory(ts.operators.Spotlight(geometry, ts.Grid(self.size, _SPACING))(truths), geometry), truths


def _seconds(run: Callable[[], Tensor]) -> float:
    started = time.perf_counter()
    run()
    return time.perf_counter() - started


def _plot(table: Table) -> Figure:
    figure, ((axes,),) = drawing.new_figure(1, 1, 0.6, 8)
    names = [row["what"] for row in table]
    for column in (key for key in table[0] if key.endswith(" (s)")):
        axes.plot([row[column] for row in table], names, "o", label=column.removesuffix(" (s)"))
    axes.set(xscale="log", xlabel="seconds")
    axes.xaxis.set_minor_locator(LogLocator(subs=(2, 5)))
    axes.invert_yaxis()
    axes.grid(axis="y", alpha=0.3)
    axes.legend()
    return figure
