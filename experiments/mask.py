"""Which pulses to send: a mask that is learned through an unrolled solver."""

import numpy as np
import torch
from matplotlib.figure import Figure
from pydantic import PositiveInt
from torch import Tensor

import torchsar as ts
from torchsar.metrics.intervals import Interval
from torchsar.operators import LinearOperator, Mask, PulseMask, Spotlight
from torchsar.pipeline.settings import PlanSettings
from torchsar.plotting import drawing
from torchsar.simulation.collection import complex_noise
from torchsar.simulation.scenes import scattered_points, square_band
from torchsar.solvers.driver import Progress

from .common import TUNING_SEED, BaseExperiment, Outcome, counted

_TEMPERATURES, _LEARNING_RATE = (1.0, 0.3), 0.15


class Experiment(BaseExperiment):
    size: PositiveInt
    pulses: PositiveInt
    kept: PositiveInt
    snr: float
    iterations: PositiveInt
    steps: PositiveInt
    batch_size: PositiveInt
    random_masks: PositiveInt
    test_scenes: PositiveInt

    def run(self, inputs: list[str], progress: Progress) -> Outcome:
        band = square_band(0.375, self.size)
        turns = np.linspace(0, self.size - 1, self.pulses)
        positions = np.stack([np.interp(turns, np.arange(self.size), each) for each in band.positions.T.numpy()], 1)
        model = Spotlight(ts.Geometry(band.frequencies, positions), ts.Grid(self.size, 0.3))
        model, random = model.to(self._device), np.random.default_rng(self.seed)
        pulses, learned = torch.arange(self.pulses), self._learned(model, progress)
        randoms = [torch.from_numpy(random.permutation(self.pulses) < self.kept) for _ in range(self.random_masks)]
        held_out = range(TUNING_SEED * 1000, TUNING_SEED * 1000 + self.test_scenes)
        masks = {
            "contiguous": torch.isin(pulses, torch.arange(self.kept) + (self.pulses - self.kept) // 2),
            "even": torch.isin(pulses, torch.linspace(0, self.pulses - 1, self.kept).round().long()),
            "best of the random": min(randoms, key=lambda each: float(self._errors_with(each, model, held_out).mean())),
            "learned": learned,
        }
        scenes = range(self.seed, self.seed + self.test_scenes)
        of_randoms = torch.stack([self._errors_with(each, model, scenes) for each in randoms])
        errors = {"random, on average": of_randoms.mean(0)}
        errors |= {name: self._errors_with(each, model, scenes) for name, each in masks.items()}
        table, columns = [], ("error (dB)", "±", "learned − this", "± paired")
        for name, each in errors.items():
            figures = (*Interval.of(each.tolist()), *Interval.of((errors["learned"] - each).tolist()))
            table.append({"mask": name} | {key: round(value, 2) for key, value in zip(columns, figures, strict=True)})
        return Outcome({"masks": _plot(masks)}, {"errors": table})

    @property
    def _device(self) -> torch.device:
        return PlanSettings.parse({"device": self.device}).like.device

    def _learned(self, model: Spotlight, progress: Progress) -> Tensor:
        mask = PulseMask(model.output_shape, self.kept).to(self._device)
        optimizer, generator = torch.optim.Adam(mask.parameters(), _LEARNING_RATE), torch.Generator()
        generator.manual_seed(self.seed)
        for step, temperature in enumerate(counted(np.geomspace(*_TEMPERATURES, self.steps).tolist(), progress)):
            mask.temperature, first = temperature, TUNING_SEED + self.seed + step * self.batch_size
            mask.draw(generator)
            optimizer.zero_grad()
            self._errors(mask, model, range(first, first + self.batch_size)).mean().backward()
            optimizer.step()
        return mask.kept.cpu()

    @torch.no_grad()
    def _errors_with(self, kept: Tensor, model: Spotlight, seeds: range) -> Tensor:
        return self._errors(Mask(kept[:, None].expand(model.output_shape)).to(self._device), model, seeds)

    def _errors(self, mask: LinearOperator, model: Spotlight, seeds: range) -> Tensor:
        """In dB, for each scene. The noise comes before the mask, so a pulse that is half kept is no cleaner."""
        truths = torch.stack([scattered_points(self.size, seed) for seed in seeds])
        echoes = model(truths := truths.to(self._device, torch.complex64))
        noise = complex_noise(echoes.shape, np.random.default_rng(seeds[0])).to(echoes)
        level = ts.linalg.squared_magnitude(echoes).mean((-2, -1), keepdim=True).sqrt() * 10 ** (-self.snr / 20)
        solver = ts.solvers.PlugAndPlayADMM(ts.regularizers.Lp(1, 0.05), iterations=self.iterations, tolerance=None)
        images = solver(mask @ model, mask(echoes + level * noise)).image
        error, size = (ts.linalg.squared_magnitude(each).sum((-2, -1)) for each in (images - truths, truths))
        return 10 * (error / size).log10()


def _plot(masks: dict[str, Tensor]) -> Figure:
    figure, ((axes,),) = drawing.new_figure(1, 1, 0.3, 8)
    axes.eventplot([each.nonzero().flatten().tolist() for each in masks.values()], linelengths=0.7, linewidths=3)
    axes.set(xlabel="pulse", yticks=range(len(masks)), yticklabels=list(masks), title="the pulses that are kept")
    return figure
