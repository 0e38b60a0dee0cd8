"""The examples of a benchmark, at each SNR and each share of missing pulses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from torchsar.core.errors import InputError
from torchsar.data import ComplexImage, PhaseHistory, RawEchoes
from torchsar.learning.datasets import Example, Simulated
from torchsar.learning.items import example_of
from torchsar.learning.task import Split, example_seed
from torchsar.linalg.circulant import filtered
from torchsar.measurements.measured import Measured
from torchsar.simulation.collection import complex_noise


class Condition(NamedTuple):
    """None leaves that to the data."""

    snr: float | None
    missing_pulses: float | None

    @property
    def title(self) -> str:
        parts = [] if self.snr is None else [f"SNR {self.snr:g} dB"]
        return (
            ", ".join(parts + ([] if self.missing_pulses is None else [f"{self.missing_pulses:.0%} missing"]))
            or "error (dB)"
        )


@dataclass(frozen=True)
class Scenes:
    """An example's scene, and the pattern of its noise, depend on its number alone.

    `test` and `tuning` are simulated scenes, or datasets. Those to tune on are never tested on.
    """

    test: Any
    tuning: Any
    seed: int

    def examples(self, split: Split, condition: Condition, numbers: Sequence[int]) -> list[Example]:
        source = self.test if split == "test" else self.tuning
        seeds = [example_seed(self.seed, split, number) for number in numbers]
        if not isinstance(source, Simulated):
            return [
                _degraded(example_of(source[number]), condition, seed)
                for number, seed in zip(numbers, seeds, strict=True)
            ]
        if source.scene == "terrain":  # whose radars have a noise of their own
            return [_degraded(source.example(seed), condition, seed) for seed in seeds]
        if condition.missing_pulses and source.scene == "speckle":
            raise InputError("missing_pulses needs phase history, but data=speckle has formed images")
        keys = {
            "snr": None if condition.snr is None else (condition.snr,) * 2,
            "missing_pulses": condition.missing_pulses,
        }
        source = source.model_copy(update={key: value for key, value in keys.items() if value is not None})
        return [source.example(seed) for seed in seeds]


def _degraded(example: Example, condition: Condition, seed: int) -> Example:
    """With noise added, `snr` below the mean power of its samples, and with pulses taken out."""
    data, random = example.data, np.random.default_rng(seed)
    noise, samples = complex_noise(data.samples.shape, random), data.samples
    if condition.snr is not None:
        if isinstance(data, ComplexImage):
            response = torch.outer(
                *(band.response(n) for band, n in zip(data.bands[::-1], data.grid.shape, strict=True))
            )
            noise = filtered(noise, response / response.square().mean().sqrt())
        size = samples.norm() / samples.count_nonzero().clamp(min=1).sqrt()
        samples = samples + (noise * 10 ** (-condition.snr / 20)).to(samples) * size
        data = Measured(data.operator, samples) if isinstance(data, Measured) else replace(data, samples=samples)
    if condition.missing_pulses:
        if not isinstance(data, PhaseHistory | RawEchoes):
            raise InputError(f"missing_pulses needs phase history, but an example is a {type(data).__name__}")
        pulses = data.shape[-2]
        is_kept = torch.from_numpy(random.permutation(pulses) >= round(condition.missing_pulses * pulses))
        data = replace(data, mask=data.present & is_kept[:, None])
    return example._replace(data=data)
