"""One interface to an orbit, a SICD's projections, a map grid and control points."""

import re
from pathlib import Path
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike

from torchsar.core.errors import InputError
from torchsar.data import Header
from torchsar.geometry.georeference import Georeference
from torchsar.geometry.range_doppler import Burst
from torchsar.io.decoding.pixels import quiet
from torchsar.io.earth.coordinates import earth_centred, geodetic, projected, unprojected
from torchsar.io.readers import sicd

_MOST_POINTS = 600
_UNSEEN = -1e6  # the pixel of a place that has none


class Model(Protocol):
    """Places are Earth-centred, (3, ...). Rows and columns count from a pixel's middle; in bursts, rows are lines."""

    @property
    def height(self) -> float:
        """That of the terrain above the ellipsoid, as the product states it."""

    @property
    def bursts(self) -> tuple[Burst, ...]: ...

    def ground(self, rows: ArrayLike, columns: ArrayLike, heights: ArrayLike, /) -> np.ndarray: ...

    def pixels(self, places: np.ndarray, /) -> tuple[np.ndarray, np.ndarray]: ...


@runtime_checkable
class Sensor(Model, Protocol):
    """A model that knows where the radar was, and so how height moves a pixel."""

    @property
    def range_axis(self) -> int:
        """0 if range grows with the rows, and 1 if with the columns."""

    def antenna(self, rows: ArrayLike, columns: ArrayLike, /) -> np.ndarray: ...


def model_of(header: Header, purpose: str) -> Model:
    """The best that the file has. `purpose` is the key that needs it."""
    if header.sensor is not None:
        return header.sensor
    if header.provenance.sicd is not None and header.georeference is not None:
        return SicdModel(header.provenance.sicd)
    return placed_by(header.georeference if isinstance(header.georeference, Georeference) else None, purpose)


def placed_by(georeference: Georeference | None, purpose: str) -> Model:
    """A model that height does not move."""
    if georeference is None or not georeference.crs or not (georeference.transform or georeference.is_solvable):
        raise InputError(f"{purpose} needs an orbit, a map grid or control points, and this input has none")
    return (MapGridModel if georeference.transform else ControlPointModel)(georeference)


class SicdModel:
    """By sarkit, whose projections are the same in every version of the standard."""

    range_axis, bursts = 0, ()

    def __init__(self, path: Path) -> None:
        from lxml import etree

        with quiet():
            content = etree.tostring(sicd.xml_and_pixel_bytes(path)[0])
        self.xml = etree.fromstring(
            re.sub(rb"urn:SICD:(0\.[\d.]+|1\.[0-2][\d.]*)", b"urn:SICD:1.3.0", content)
        ).getroottree()
        self.height = float(sicd.text(self.xml, "GeoData/SCP/LLH/HAE"))
        self.middle, self.steps = sicd.pixel_of_center(self.xml), sicd.steps_of(self.xml)
        try:
            is_whole = bool(np.isfinite(self.ground(self.middle[0], self.middle[1], self.height)).all())
        except (ValueError, TypeError, AttributeError, AssertionError):
            is_whole = False
        if not is_whole:
            raise InputError(f"{path.name}: its geometry is incomplete, so its pixels cannot be placed on the ground")

    def antenna(self, rows: ArrayLike, columns: ArrayLike) -> np.ndarray:
        down, across = np.moveaxis(self._metres(rows, columns), -1, 0)
        times = polynomial.polyval2d(down, across, sicd.terms_of(sicd.find(self.xml, "Grid/TimeCOAPoly")))
        axes = (sicd.find(self.xml, f"Position/ARPPoly/{axis}") for axis in "XYZ")
        return np.array([sum(float(term.text) * times ** int(term.get("exponent1")) for term in each) for each in axes])

    def ground(self, rows: ArrayLike, columns: ArrayLike, heights: ArrayLike) -> np.ndarray:
        import sarkit.sicd

        rows, columns, heights = np.broadcast_arrays(rows, columns, heights)
        with quiet():
            found = sarkit.sicd.image_to_constant_hae_surface(
                self.xml, self._metres(rows, columns), heights, delta_hae_max=1e-3
            )
        return np.moveaxis(found[0], -1, 0)

    def pixels(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        import sarkit.sicd

        with quiet():
            metres = sarkit.sicd.scene_to_image(self.xml, np.moveaxis(places, 0, -1))[0]
        rows, columns = np.moveaxis(np.nan_to_num(metres / self.steps + self.middle, nan=_UNSEEN), -1, 0)
        return rows, columns

    def _metres(self, rows: ArrayLike, columns: ArrayLike) -> np.ndarray:
        return (np.stack(np.broadcast_arrays(rows, columns), -1) - self.middle) * self.steps


class MapGridModel:
    """An image that is a map already."""

    height, bursts = 0.0, ()

    def __init__(self, georeference: Georeference) -> None:
        self.crs, matrix = str(georeference.crs), np.reshape(georeference.transform or (), (2, 3))
        self.steps, self.origin = matrix[:, :2], matrix @ (0.5, 0.5, 1)

    def ground(self, rows: ArrayLike, columns: ArrayLike, heights: ArrayLike) -> np.ndarray:
        places = np.stack(np.broadcast_arrays(columns, rows), -1) @ self.steps.T + self.origin
        longitudes, latitudes = unprojected(self.crs, places[..., 0], places[..., 1])
        return earth_centred(longitudes, latitudes, heights)

    def pixels(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        longitudes, latitudes, _ = geodetic(places)
        offsets = np.moveaxis(projected(self.crs, longitudes, latitudes, self.origin[0]), 0, -1) - self.origin
        columns, rows = np.moveaxis(offsets @ np.linalg.inv(self.steps).T, -1, 0)
        return rows, columns


class ControlPointModel:
    """Thin-plate splines through the points, in the plane that touches the Earth among them."""

    height, bursts = 0.0, ()

    def __init__(self, georeference: Georeference) -> None:
        from scipy.interpolate import RBFInterpolator  # slow to import

        points = np.array(georeference.points)
        points = points[np.unique(points[:, :2], axis=0, return_index=True)[1]]
        points = points[np.random.default_rng(0).permutation(len(points))[:_MOST_POINTS]]
        longitudes, latitudes = unprojected(str(georeference.crs), points[:, 2], points[:, 3])
        places = earth_centred(longitudes, latitudes, 0.0).T
        self.middle = places.mean(0)
        self.plane = np.linalg.svd(places - self.middle, full_matrices=False)[2][:2].T
        self.to_ground = RBFInterpolator(points[:, :2] - 0.5, places - self.middle)
        self.to_pixels = RBFInterpolator((places - self.middle) @ self.plane, points[:, :2] - 0.5, smoothing=1e-9)

    def ground(self, rows: ArrayLike, columns: ArrayLike, heights: ArrayLike) -> np.ndarray:
        pixels = np.stack(np.broadcast_arrays(rows, columns), -1)
        places = (self.to_ground(pixels.reshape(-1, 2)) + self.middle).T.reshape(3, *pixels.shape[:-1])
        longitudes, latitudes, _ = geodetic(places)
        return earth_centred(longitudes, latitudes, heights)

    def pixels(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        longitudes, latitudes, _ = geodetic(places)
        flat = (earth_centred(longitudes, latitudes, 0.0).reshape(3, -1).T - self.middle) @ self.plane
        rows, columns = self.to_pixels(flat).T.reshape(2, *places.shape[1:])
        return rows, columns


def ground_steps(model: Model, row: float, column: float) -> tuple[float, float]:
    """The metres on level ground from this pixel to the next row, and to the next column."""
    here, below, beside = model.ground(row + np.array([0, 1, 0]), column + np.array([0, 0, 1]), model.height).T
    return float(np.linalg.norm(below - here)), float(np.linalg.norm(beside - here))
