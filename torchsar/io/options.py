"""What a user may have to tell a reader."""

from pathlib import Path
from typing import Literal

from pydantic import PositiveFloat, PositiveInt, field_validator

from torchsar.core.errors import InputError
from torchsar.core.settings import Settings
from torchsar.geometry.stripmap import REQUIRED_KEYS

Span = tuple[int, int] | None
PerAxis = float | tuple[float, float] | None


class ReadOptions(Settings):
    """The keywords of `read`, and the keys under `input`. Null leaves each to the file."""

    kind: Literal["image", "phase_history", "range_profiles", "stripmap"] | None = None
    """What a bare array holds; null takes it for an image, unless it looks like echoes."""
    channel_axis: int | None = None
    """The axis of a bare array that holds channels; null for the first, or for a short one elsewhere."""
    channel: int | str | list[int | str] | None = None
    """The channels to keep, by number or by a name such as `VV`."""
    swath: str | None = None
    """Of a Sentinel-1 product, such as `IW2`; of a NISAR product, `frequencyA` or `frequencyB`. Null for the first."""
    burst: PositiveInt | None = None
    """One burst of a Sentinel-1 swath or a COSAR file, counted from 1; `rows` then count within it."""
    annotation: Path | None = None
    """The XML that describes a Sentinel-1 TIFF, if it does not lie where the SAFE folder has it."""
    pulses: Span = None
    """[first, end) of the pulses to keep."""
    rows: Span = None
    """[first, end) of the rows of an image to read."""
    columns: Span = None
    """[first, end) of its columns."""
    bounds: tuple[float, float, float, float] | None = None
    """[west, south, east, north] in degrees: read only the part of an image that shows them, and map only them."""
    dem: Path | None = None
    """The terrain on which `bounds` are found. A command takes its own `dem`."""
    doppler_geometry: Literal["zero", "native"] | None = None
    """Of a NISAR image; null for zero in an RSLC, and for native in the earlier layout."""
    sign: Literal[-1, 1] | None = None
    """The sign of the exponent in `exp(±j · 4πf/c · u·r)` that the samples follow: the opposite of CPHD's SGN.

    −1 also conjugates raw echoes whose I and Q are swapped.
    """
    elevation: float | None = None
    """Degrees: the ring to take from a data dome, by default the one nearest 30°; or a turntable's, by default 0."""
    variable: str | None = None
    """The array in a MATLAB, HDF5 or .npz file that holds the image or the samples; `a.b` is a struct's field."""
    parts: Literal["iq", "polar", "amplitude", "intensity", "db"] | None = None
    """What real bands hold: pairs of `iq` or `polar` (amplitude and phase), or a detected image in these units.

    Null takes what the file states, or what looks like `iq`.
    """
    looks: PositiveFloat | None = None
    """A detected image's equivalent number of looks; null measures it."""
    frequencies: str | tuple[float, float] | None = None
    """For phase history: the array of frequencies, or [first, last]."""
    frequency_unit: Literal["Hz", "MHz", "GHz"] | None = None
    """Of `frequencies`; null for Hz, or for GHz if all are below 10⁴."""
    frequency_axis: Literal[0, 1] | None = None
    """The axis of the samples along which they run; null takes the one that fits, or else that focuses better."""
    angles: str | tuple[float, float] | None = None
    """For a turntable, in place of `positions`: the array of azimuths, or [first, last]."""
    angle_unit: Literal["degrees", "radians"] = "degrees"
    """Of `angles`."""
    positions: str | tuple[str, str, str] | None = None
    """For phase history: the array of antenna positions, or three for x, y and z."""
    spacing: PositiveFloat | tuple[PositiveFloat, PositiveFloat] | None = None
    """An image's pixel spacing in metres, one value or [x, y]; 1 if the file does not say."""
    band_width: PerAxis = None
    """The width of an image's band in cycles per pixel, one value or [x, y]."""
    band_center: PerAxis = None
    """The band's centre at the middle pixel, in cycles per pixel."""
    band_drift: PerAxis = None
    """How far the centre moves per pixel."""
    band_window: str | tuple[str, str] | None = None
    """The window that the processor applied: `none`, `taylor`, `hamming`, `hann` or `blackman`."""
    kz: list[float] | None = None
    """For a co-registered stack: each image's vertical wavenumber in rad/m. The result is then a volume."""
    carrier: PositiveFloat | None = None
    """Hz. With this key and the next six, a bare array is raw stripmap echoes (pulses, range samples)."""
    chirp_rate: float | None = None
    """Hz/s, with its sign."""
    pulse_length: PositiveFloat | None = None
    """Seconds."""
    sampling_rate: PositiveFloat | None = None
    """Hz."""
    prf: PositiveFloat | None = None
    """Hz."""
    velocity: PositiveFloat | None = None
    """The effective one, in m/s."""
    near_range: PositiveFloat | None = None
    """Metres: the range whose echo has the middle of its chirp in the first sample."""
    doppler_centroid: float | None = None
    """Hz, absolute; null estimates it within half a PRF of zero."""
    doppler_bandwidth: PositiveFloat | None = None
    """Hz, of the beam; null estimates it."""

    @property
    def radar_keys(self) -> dict[str, float]:
        """Those of a stripmap radar that were given."""
        keys = self.pick(*REQUIRED_KEYS, "doppler_centroid", "doppler_bandwidth")
        return {key: value for key, value in keys.items() if value is not None}

    @property
    def describes_stripmap(self) -> bool:
        """Whether the user has said that the data are raw stripmap echoes."""
        return self.kind == "stripmap" or bool(self.radar_keys)

    @property
    def describes_echoes(self) -> bool:
        """Or that they are phase history."""
        has_geometry = any(each is not None for each in (self.frequencies, self.positions, self.angles))
        return has_geometry or self.kind in ("phase_history", "range_profiles")

    @property
    def describes_an_image(self) -> bool:
        """Or that they are a formed image."""
        scales = self.spacing, self.band_width, self.band_center, self.band_window, self.kz
        return self.kind == "image" or any(each is not None for each in scales)

    @field_validator("bounds")
    @classmethod
    def _require_box(cls, bounds: tuple[float, ...] | None) -> tuple[float, ...] | None:
        """East goes on beyond 180° if they cross the antimeridian."""
        if bounds is None:
            return None
        west, south, east, north = bounds
        if not (-90 <= south < north <= 90 and 0 < (east - west) % 360 <= 180):
            raise InputError(f"input.bounds={list(bounds)} must be [west,south,east,north], in degrees")
        return west, south, west + (east - west) % 360, north

    def burst_index(self, count: int) -> int:
        """That of `burst` among `count`, from 0."""
        assert self.burst is not None
        if self.burst > count:
            raise InputError(f"input.burst={self.burst}, but there are {count} bursts, counted from 1")
        return self.burst - 1

    def span(self, key: str, count: int) -> slice:
        """The slice under `key`, which must lie within `count` items."""
        first, end = getattr(self, key) or (0, count)
        if not 0 <= first < end <= count:
            raise InputError(
                f"input.{key}=[{first},{end}] must rise within 0 to {count}, the number of {key} there are"
            )
        return slice(first, end)
