"""What is known of data beside their samples and their geometry."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeVar

from torchsar.core.errors import InputError, unknown
from torchsar.core.tensors import as_float64
from torchsar.data.calibration import Calibration
from torchsar.data.detection import Detection
from torchsar.geometry.georeference import Georeference, GroundPlane
from torchsar.geometry.range_doppler import RangeDoppler

T = TypeVar("T", "Header", "Provenance")
NO_SPACING = "pixels; set input.spacing for metres"


class Axes(NamedTuple):
    """The names of an image's x and y, and which of them is azimuth: 0, 1, or None if that is not known."""

    x: str = "x"
    y: str = "y"
    azimuth: int | None = None


SLANT_RANGE_AND_AZIMUTH = Axes("slant range", "azimuth", azimuth=1)


@dataclass(frozen=True)
class Provenance:
    """Where data came from, and what their reader decided."""

    format: str = ""
    facts: Mapping[str, Any] = field(default_factory=dict)
    """These are only printed."""
    notes: tuple[str, ...] = ()
    """What the reader assumed."""
    warnings: tuple[str, ...] = ()
    """What the user must check."""
    applied_keys: frozenset[str] = frozenset()
    """The `input` keys that the reader applies itself."""
    sign: int | None = None
    """Of the exponent in the file's own phase convention."""
    sicd: Path | None = None
    """The SICD whose XML describes these pixels."""
    calibration: str = ""
    """What the product has for a radiometric calibration, such as `a constant`."""
    has_estimated_band: bool = False
    has_even_gain: bool = False
    """Whether a processor has already equalized the radar's gain across its band."""


@dataclass(frozen=True, kw_only=True)
class Header:
    """The facts about data that decide how they are imaged and written. A reader fills it in.

    >>> import torch, torchsar as ts
    >>> ts.ComplexImage(torch.ones(2, 4, 4) * 1j, 1.0, ts.Band(), header=Header(channels=("HH", "VV"))).metadata
    {'channels': ['HH', 'VV']}
    """

    channels: tuple[str, ...] = ()
    """A name for each channel, or none."""
    polarization: str = ""
    """Of data with one channel."""
    wavefronts: Literal["plane", "exact"] | None = None
    """The model that simulated or far-field data follow. `plane` overrides the key `model`."""
    axes: Axes = field(default_factory=Axes)
    has_spacing: bool = True
    """Whether an image's spacing is in metres. If not, lengths are given in pixels."""
    georeference: Georeference | GroundPlane | None = None
    first_pixel: tuple[int, int] = (0, 0)
    """The row and the column at which this window starts in the image that `georeference` describes."""
    detection: Detection | None = None
    """Of an image that has no phase, and whose samples are amplitudes."""
    sensor: RangeDoppler | None = None
    """Of an image whose file has an orbit."""
    incidence: float | None = None
    """Degrees, in the middle of an image that is in slant range."""
    calibration: tuple[Calibration, ...] = ()
    """One for each channel, or none."""
    bounds: tuple[float, float, float, float] | None = None
    """West, south, east and north, if the image was cut to hold them."""
    kz: tuple[float, ...] = ()
    """Of a co-registered stack: each image's vertical wavenumber in rad/m. The result is then a volume."""
    provenance: Provenance = field(default_factory=Provenance)

    def __post_init__(self) -> None:
        if self.wavefronts not in (None, "plane", "exact"):
            raise unknown("wavefronts", self.wavefronts, ("plane", "exact"))
        if isinstance(self.channels, str) or not all(isinstance(name, str) for name in self.channels):
            raise InputError(f"a header's channels must be a list of names, got {self.channels!r}")
        object.__setattr__(self, "channels", tuple(self.channels))
        object.__setattr__(self, "kz", tuple(as_float64("kz", self.kz).flatten().tolist()) if len(self.kz) else ())
        object.__setattr__(self, "axes", Axes(*self.axes))


def with_provenance(header: Header, **changes: Any) -> Header:
    """The header with these fields of its provenance changed. `facts` are added to those that it has."""
    facts = {**header.provenance.facts, **changes.pop("facts", {})}
    return replace(header, provenance=replace(header.provenance, facts=facts, **changes))


def noted(header: Header, *notes: str) -> Header:
    """The header with more of what the reader assumed."""
    return with_provenance(header, notes=(*header.provenance.notes, *notes))


def warned(header: Header, *warnings: str) -> Header:
    """The header with more of what the user must check."""
    return with_provenance(header, warnings=(*header.provenance.warnings, *warnings))


def channel_names(header: Header, count: int) -> list[str]:
    """The names of `count` channels, which are numbered if the header does not name that many."""
    return list(header.channels) if len(header.channels) == count else [f"channel {index}" for index in range(count)]


def why_no_phase(header: Header) -> str | None:
    """The reason, if these data cannot serve what needs their phase."""
    return header.detection and f"this is a detected image ({header.detection.units}), which has no phase"


def rows_run_south(header: Header) -> bool:
    """Whether the image is a map with north in its first row, which would be mirrored if y pointed up."""
    georeference = header.georeference
    return isinstance(georeference, Georeference) and bool(georeference.transform and georeference.transform[4] < 0)


def common_header(headers: Sequence[Header]) -> Header:
    """What all these headers agree on, with the notes and the warnings of any."""
    sources = [each.provenance for each in headers]
    provenance = replace(
        _agreed(sources),
        facts={key: fact for key, fact in sources[0].facts.items() if all(s.facts.get(key) == fact for s in sources)},
        notes=tuple(dict.fromkeys(note for each in sources for note in each.notes)),
        warnings=tuple(dict.fromkeys(warning for each in sources for warning in each.warnings)),
    )
    if len({each.detection and each.detection.units for each in headers}) > 1:
        raise InputError("these images mix complex pixels, amplitudes, intensities or dB; give one kind at a time")
    header = replace(_agreed(headers), provenance=provenance, detection=headers[0].detection)
    return (
        header if len({each.first_pixel for each in headers}) == 1 else replace(header, georeference=None, sensor=None)
    )


def _agreed(items: Sequence[T]) -> T:
    first = items[0]
    values = {each.name: getattr(first, each.name) for each in fields(first)}
    return type(first)(**{name: v for name, v in values.items() if all(getattr(each, name) == v for each in items)})


def describe(header: Header, shape: Sequence[int]) -> dict[str, Any]:
    """The `metadata` of data of this shape: the header in words."""
    source, names = header.provenance, list(header.channels)
    when = " unless calibrate is set" if header.calibration else ", as torchsar does not read them"
    entries = {
        "format": source.format,
        **({"channels": names} if len(shape) == 3 else {"channel": names[0] if len(names) == 1 else ""}),
        "polarization": header.polarization,
        "axes": None if header.axes == Axes() else [header.axes.x, header.axes.y],
        "wavefronts": header.wavefronts,
        "detected": header.detection and f"{header.detection.units}, {header.detection.looks:g} looks",
        "kz": ", ".join(f"{each:.4g}" for each in header.kz),
        "sign": source.sign,
        "path": source.sicd and str(source.sicd),
        "place": header.georeference,
        "orbit": header.sensor,
        "calibration": source.calibration and f"{source.calibration}, not applied{when}",
        "first pixel": header.first_pixel if isinstance(header.georeference, Georeference) else None,
        "units": None if header.has_spacing else NO_SPACING,
    }
    remarks = {"notes": list(source.notes), "warnings": list(source.warnings)}
    return _stated(entries) | dict(source.facts) | _stated(remarks)


def _stated(entries: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in entries.items() if value}
