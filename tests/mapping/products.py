"""Real products with pixels that the tests write, and made-up terrain."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import rasterio
import rasterio.warp

from torchsar.io.decoding.pixels import quiet


def copy_of(product, write=lambda tiff: None):
    """In the working folder, with empty TIFFs that `write` may fill."""
    target = Path(shutil.copytree(product, product.name, copy_function=shutil.copyfile))
    for each in (target, *target.rglob("*")):
        each.chmod(0o755)
    for file in sorted(target.glob("measurement/*")):
        with quiet():
            with rasterio.open(file) as old:
                keys = {"width": old.width, "height": old.height, "count": 1}
                keys["dtype"] = "complex_int16" if "-slc-" in file.name else "uint16"
            with rasterio.open(file, "w", "GTiff", tiled=True, sparse_ok=True, **keys) as tiff:
                write(tiff)
    return target


def put(tiff, top, left, values):
    values = values.astype(np.uint16 if tiff.dtypes[0] == "uint16" else np.complex64)
    tiff.write(values, 1, window=((top, top + len(values)), (left, left + values.shape[1])))


def window(top, left, side):
    return f"input.rows=[{top},{top + side}]", f"input.columns=[{left},{left + side}]"


def write_dem(path, heights, west, north, step, crs="EPSG:4979", **options):
    place = {"crs": crs, "transform": rasterio.Affine(step, 0, west, 0, -step, north)}
    with rasterio.open(path, "w", "GTiff", *heights.shape[::-1], 1, dtype="float32", **place, **options) as dem:
        dem.write(heights.astype(np.float32), 1)
    return path


class Map:
    def __init__(self, path):
        with rasterio.open(path) as file:
            self.bands, self.names, self.crs, self.transform = file.read(), file.descriptions, file.crs, file.transform
            self.layout = file.tags(ns="IMAGE_STRUCTURE").get("LAYOUT")

    def at(self, longitudes, latitudes, band=0, order=1):
        from scipy.ndimage import map_coordinates

        x, y = map(np.array, rasterio.warp.transform("EPSG:4326", self.crs, np.ravel(longitudes), np.ravel(latitudes)))
        rows, columns = (y - self.transform.f) / self.transform.e, (x - self.transform.c) / self.transform.a
        values = map_coordinates(self.bands[band], [rows - 0.5, columns - 0.5], order=order, cval=np.nan)
        return values.reshape(np.shape(longitudes))


def by_sarsen(product, group, dem):
    """The line and the sample of each of the DEM's posts, with their longitudes, latitudes and heights."""
    with warnings.catch_warnings(action="ignore"):
        import sarsen
        from sarsen import apps, orbit, scene

        opened, posts = sarsen.Sentinel1SarProduct(str(product), group), scene.open_dem_raster(str(dem))[::6, ::6]
        track = orbit.OrbitPolyfitInterpolator.from_position(opened.state_vectors())
        found, image = apps.simulate_acquisition(scene.convert_to_dem_ecef(posts), track), opened.measurement
        seconds = (found.azimuth_time - np.datetime64(image.attrs["product_first_line_utc_time"])) / np.timedelta64(
            1, "s"
        )
        if opened.product_type == "GRD":
            samples = opened.slant_range_time_to_ground_range(found.azimuth_time, found.slant_range_time) / 10
        else:
            samples = (found.slant_range_time - image.slant_range_time[0]) * image.attrs["range_sampling_rate"]
        lines = seconds / image.attrs["azimuth_time_interval"]
        return lines.values, samples.transpose("y", "x").values, *np.meshgrid(posts.x, posts.y), posts.values


def isce_answers(real_data):
    with np.load(real_data / "answers/envisat_isce.npz") as answers:
        return dict(answers)
