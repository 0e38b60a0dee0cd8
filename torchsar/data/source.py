"""Data of either kind, whether in memory or on disk."""

import math

from torchsar.core.errors import InputError
from torchsar.core.memory import require_memory
from torchsar.data.image import ComplexImage
from torchsar.data.image_file import ImageFile
from torchsar.data.phase_history import PhaseHistory
from torchsar.data.pulse_file import PulseFile
from torchsar.data.stacking import as_channels

Data = PhaseHistory | ComplexImage

Source = PhaseHistory | PulseFile | ImageFile


def as_source(data: Data | Source) -> Source:
    """Data in the form that methods take, in which an image need not be in memory."""
    if not isinstance(data, PhaseHistory | ComplexImage | ImageFile | PulseFile):
        raise InputError(
            f"data must come from ts.read, ts.PhaseHistory, ts.ComplexImage or ts.Measured; got {type(data).__name__}"
        )
    return ImageFile.of(data) if isinstance(data, ComplexImage) else data


def loaded(source: PhaseHistory | PulseFile) -> PhaseHistory:
    """In memory."""
    if isinstance(source, PhaseHistory):
        return source
    what = "{} vectors of {} samples".format(*source.shape[-2:])
    remedy = "choose fewer with input.pulses or input.channel"
    require_memory(40 * math.prod(source.shape), what, remedy)
    return as_channels([each.load() for each in source.apertures], source.header)


def require_pulses(data: object, what: str) -> PhaseHistory:
    """`data` in memory, if it is phase history."""
    if not isinstance(data, PhaseHistory | PulseFile):
        raise InputError(f"{what} needs phase history, but this is a formed image, which has no pulses")
    return loaded(data)
