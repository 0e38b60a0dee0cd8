"""Data whose size would leave the range of the precision once they are squared."""

import math
import warnings
from dataclasses import replace

import torch
from torch import Tensor

from torchsar.core.errors import InputError, ModelWarning
from torchsar.core.tensors import as_tensor
from torchsar.data import PhaseHistory
from torchsar.data.image_file import ImageFile
from torchsar.data.raw_echoes import EchoFile
from torchsar.data.source import Source
from torchsar.pipeline.settings import PlanSettings

_SAFE_DECADES = {torch.complex64: 15, torch.complex128: 100}  # either side of 1; tried on every method
_PROBED = 256  # pixels on each side, or pulses


def in_safe_precision(source: Source, settings: PlanSettings) -> tuple[Source, PlanSettings]:
    """As they are; or both in complex128, if the data's power would overflow or vanish in complex64."""
    like = settings.like
    peak = _peak(source)
    if not peak or abs(math.log10(peak)) <= _SAFE_DECADES[like.dtype]:
        return source, settings
    size = f"the data's magnitudes are about {peak:.0e}, and their power is beyond the range of"
    if abs(math.log10(peak)) > _SAFE_DECADES[torch.complex128] or like.is_mps:
        raise InputError(f"{size} floating-point numbers; scale them to about 1")
    warnings.warn(
        f"{size} complex64, so dtype=complex128 is taken; scaling them would be faster", ModelWarning, stacklevel=2
    )
    if isinstance(source, PhaseHistory):
        source = replace(source, samples=source.samples.to(torch.complex128))
    elif isinstance(source, ImageFile):
        pixels = source.pixels
        source = replace(source, pixels=lambda *window: as_tensor("samples", pixels(*window)).to(torch.complex128))
    return source, settings.model_copy(update={"dtype": "complex128"})


def finite_power(power: Tensor) -> Tensor:
    """Raise if it has overflowed, as it may from a huge value outside the middle of the data."""
    if not power.is_meta and power.isinf().any():
        raise InputError(
            "the image's power is beyond the range of its precision; set dtype=complex128, or mark any huge fill "
            "value as missing"
        )
    return power


def _peak(source: Source) -> float:
    """About the largest magnitude in the middle of the data; zero if it cannot be known."""
    source = source.array if isinstance(source, EchoFile) else source
    if isinstance(source, ImageFile):
        values = as_tensor("samples", source.middle(_PROBED).whole())
    else:
        first = max(0, source.shape[-2] - _PROBED) // 2
        pulses = slice(first, first + _PROBED)
        values = (
            source.samples[..., pulses, :]
            if isinstance(source, PhaseHistory)
            else source.apertures[0].read(pulses).samples
        )
    if values.is_meta:
        return 0.0
    return float(torch.view_as_real(values.detach().resolve_conj()).nan_to_num().abs().amax())
