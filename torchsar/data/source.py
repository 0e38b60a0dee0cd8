"""Data of any kind, whether in memory or on disk."""

import math

from torchsar.core.errors import InputError
from torchsar.core.memory import require_memory
from torchsar.data.image import ComplexImage
from torchsar.data.image_file import ImageFile
from torchsar.data.phase_history import PhaseHistory
from torchsar.data.pulse_file import PulseFile
from torchsar.data.raw_echoes import EchoFile, RawEchoes
from torchsar.data.stacking import as_channels

Data = PhaseHistory | ComplexImage | RawEchoes

Source = PhaseHistory | PulseFile | ImageFile | EchoFile


def as_source(data: Data | Source) -> Source:
    """Data in the form that methods take, in which an image need not be in memory."""
    if not isinstance(data, Data | Source):
        raise InputError(
            "data must come from ts.read, ts.PhaseHistory, ts.ComplexImage, ts.RawEchoes or ts.Measured; "
            f"got {type(data).__name__}"
        )
    if isinstance(data, RawEchoes):
        return EchoFile.of(data)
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
        raise InputError(f"{what} {why_no_phase_history(data)}")
    return loaded(data)


def why_no_phase_history(data: object) -> str:
    """The rest of a sentence on something that needs it."""
    if isinstance(data, RawEchoes | EchoFile):
        return "needs spotlight phase history, but these are raw stripmap echoes"
    return "needs phase history, but this is a formed image, which has no pulses"
