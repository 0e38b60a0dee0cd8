"""Judging images without the truth."""

import numpy as np
import torch

from torchsar.errors import InputError
from torchsar.formats.image_file import Source
from torchsar.measurements.options import ImagingOptions
from torchsar.methods.base import Method


@torch.no_grad()
def hidden_error(method: Method, source: Source, options: ImagingOptions, share: float) -> float:
    """The error in dB with which `method`, given the rest, predicts a random `share` of the measurements."""
    if not method.images_a_grid:
        raise InputError(f"method {method.name!r} cannot predict hidden pulses; leave out hidden_share")
    seen, hidden = options.measure(source, method.working_images()).hide(
        share, np.random.default_rng([options.seed, 1])
    )
    return float(10 * hidden.error(hidden.to_model(method.form_image(seen, None).image)).mean().log10())
