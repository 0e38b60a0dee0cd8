"""What netCDF's Climate and Forecast conventions say of an HDF5 dataset: its packing, and its map grid."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from torchsar.data.header import Axes, noted, warned
from torchsar.data.image_file import ImageFile
from torchsar.geometry.georeference import WGS84, Georeference
from torchsar.io.decoding.hdf5_access import value
from torchsar.io.decoding.maps import metres_per_unit, on_map
from torchsar.io.decoding.pixels import as_complex

_METRES = {"m": 1.0, "metre": 1.0, "km": 1e3, "kilometre": 1e3, "ft": 0.3048, "feet": 0.3048, "foot": 0.3048}
_NAMES = {
    "x": ("projection_x_coordinate", "longitude", "lon", "x", "x_coordinates", "xcoordinates", "easting"),
    "y": ("projection_y_coordinate", "latitude", "lat", "y", "y_coordinates", "ycoordinates", "northing"),
}
_UNEVEN = 0.25  # of a step; coordinates may have been rounded to float32
TURNED_BAND = (
    "geocoding turns the band, which is modelled as upright; a product in radar geometry gives a sharper result"
)


class Packing(NamedTuple):
    """A value is `stored · scale + offset`, unless it is `fill`."""

    scale: float
    offset: float
    fill: complex | None

    @classmethod
    def of(cls, dataset: Any) -> "Packing | None":
        scale, offset, fill, missing = (
            _number(dataset, key) for key in ("scale_factor", "add_offset", "_FillValue", "missing_value")
        )
        fill = next((each for each in (fill, missing) if each and np.isfinite(each)), None)  # zeros count in runs only
        return cls(scale or 1, offset or 0, fill) if (scale or 1) != 1 or offset or fill else None

    def unpacked(self, stored: np.ndarray) -> np.ndarray:
        stored = as_complex(stored) if stored.dtype.names else stored
        both = 1 + 1j if stored.dtype.kind == "c" else 1
        values = stored.astype(np.promote_types(stored.dtype, np.float32)) * self.scale + self.offset * both
        if self.fill is None:
            return values
        return np.where(stored.real == stored.real.dtype.type(np.real(self.fill)), np.float32(np.nan), values)


class _Coordinate(NamedTuple):
    first: float
    step: float
    role: str
    """`x` or `y` of a map, if its names say so."""
    unit: str


def on_its_grid(image: ImageFile, dataset: Any) -> ImageFile:
    """The image of this dataset with the spacing and the place that its coordinates give, and with east along x."""
    axes = [axis for axis, count in enumerate(dataset.shape) if count in image.shape[-2:]][-2:]
    found = [_coordinate(dataset, axis, role) for axis, role in zip(axes, "yx", strict=False)]
    if len(found) < 2 or not (found[0] and found[1]) or tuple(dataset.shape[axis] for axis in axes) != image.shape[-2:]:
        return image
    y, x = found[0], found[1]
    if not (x.step and y.step):
        return replace(image, header=warned(image.header, "its coordinates are not evenly spaced, and are left out"))
    crs = _crs(dataset) or (WGS84 if x.unit.startswith("degree") and y.unit.startswith("degree") else None)
    if x.unit in _METRES and y.unit in _METRES:
        image = image.with_spacing((abs(x.step), abs(y.step)))
    if crs is None or {x.role, y.role} != {"x", "y"}:
        return image
    if unit := next((u for u in (x.unit, y.unit) if u and u not in _METRES and not u.startswith("degree")), None):
        return replace(
            image,
            header=warned(image.header, f"its coordinates' unit, {unit[:20]!r}, is not known, so it has no place"),
        )
    if x.unit in _METRES and y.unit in _METRES:
        x, y = (
            each._replace(first=each.first / metres_per_unit(crs), step=each.step / metres_per_unit(crs))
            for each in (x, y)
        )
    if x.role == "y":
        image, x, y = _transposed(image), y, x
    if x.step < 0:
        image, x = _mirrored(image), x._replace(first=x.first + x.step * (image.shape[-1] - 1), step=-x.step)
    header = replace(noted(image.header, TURNED_BAND), axes=Axes("east", "south" if y.step < 0 else "north"))
    transform = x.step, 0.0, x.first - x.step / 2, 0.0, y.step, y.first - y.step / 2
    return on_map(replace(image, header=header), Georeference(crs, transform))


def _coordinate(dataset: Any, axis: int, usual_role: str) -> _Coordinate | None:
    """From the axis's dimension scale, or else from a vector of a usual name beside the dataset."""
    siblings = (each for name, each in dataset.parent.items() if name.lower() in _NAMES[usual_role])
    for vector in (*dataset.dims[axis].values(), *siblings):
        if (
            getattr(vector, "shape", None) != (dataset.shape[axis],)
            or not vector.id.get_storage_size()
            or len(vector) < 2
        ):
            continue
        name = vector.name.rpartition("/")[2]
        names, unit = {str(value(vector, "standard_name")), name.lower()}, str(value(vector, "units") or "").lower()
        if (values := value(vector.parent, name)).dtype.kind not in "iuf":
            continue
        unit, packing = unit.removesuffix("s").replace("meter", "metre"), Packing.of(vector)
        values = (packing.unpacked(values.astype(float)) if packing else values.astype(float)) * _METRES.get(unit, 1.0)
        step = (values[-1] - values[0]) / (len(values) - 1)
        is_even = np.abs(values - np.linspace(values[0], values[-1], len(values))).max() < _UNEVEN * abs(step)
        role = next((role for role, known in _NAMES.items() if names & set(known)), "")
        return _Coordinate(float(values[0]), float(step) if is_even else 0.0, role, unit)
    return None


def _crs(dataset: Any) -> str | None:
    stated = str(value(dataset, "grid_mapping") or "").partition(":")[0]
    names = [name for name in (stated, "projection", "spatial_ref", "crs") if name and name in dataset.parent]
    for mapping in (dataset.parent[name] for name in names):
        if code := str(value(mapping, "epsg_code") or "").upper().removeprefix("EPSG:"):
            return f"EPSG:{code}"
        if text := value(mapping, "crs_wkt") or value(mapping, "spatial_ref"):
            return str(text)
        if isinstance(number := value(dataset.parent, mapping.name), int) and number > 0:
            return f"EPSG:{number}"
        if kind := value(mapping, "grid_mapping_name"):
            return WGS84 if kind == "latitude_longitude" else str(kind)
    return None


def _number(dataset: Any, key: str) -> Any:
    found = np.ravel(dataset.attrs.get(key, []))
    return found[0].item() if found.size == 1 and found.dtype.kind in "iufc" else None


def _transposed(image: ImageFile) -> ImageFile:
    def pixels(rows: slice, columns: slice) -> np.ndarray:
        return np.asarray(image.pixels(columns, rows)).swapaxes(-1, -2)

    return replace(image, shape=(*image.shape[:-2], *image.shape[:-3:-1]), pixels=pixels, spacing=image.spacing[::-1])


def _mirrored(image: ImageFile) -> ImageFile:
    def pixels(rows: slice, columns: slice) -> np.ndarray:
        count = image.shape[-1]
        return np.asarray(image.pixels(rows, slice(count - columns.stop, count - columns.start)))[..., ::-1]

    return replace(image, pixels=pixels)
