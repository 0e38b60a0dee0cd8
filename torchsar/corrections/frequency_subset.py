"""Leaving out frequencies, to try a method on undersampled data."""

from dataclasses import replace

import numpy as np
import torch

from torchsar.data import PhaseHistory


def keep_frequencies(data: PhaseHistory, fraction: float, seed: int) -> PhaseHistory:
    """The selection Ψ of Gishkori and Mulgrew: a new random share of the frequencies for each pulse."""
    shape = data.samples.shape[-2:]
    count = max(1, round(fraction * shape[1]))
    kept = np.random.default_rng(seed).random(shape).argsort(1) < count
    return replace(data, mask=data.present & torch.from_numpy(kept))
