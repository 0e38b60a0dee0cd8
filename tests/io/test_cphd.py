"""CPHD as it is delivered: moving reference points, two antennas, empty vectors, and files that stay on disk."""

import numpy as np
import pytest
import rasterio
import torch
from rasterio.transform import GCPTransformer
from sarkit import wgs84

import torchsar as ts
from tests.helpers import LIGHT, relative_error
from tests.io.nga import PLACE, write_cphd
from torchsar.data import pulse_file
from torchsar.io.readers import cphd
from torchsar.io.reading import open_source
from torchsar.simulation import straight_aperture

ORIGIN, AXES = wgs84.geodetic_to_cartesian(PLACE), np.stack([wgs84.east(PLACE), wgs84.north(PLACE), wgs84.up(PLACE)])
POINTS = {(150.0, -90.0): 1j, (156.0, -84.0): 0.5, (-200.0, 170.0): 3.0}
REGION = ts.Grid(32, 1.0, (152, -88))


def moving_reference(root, parameters):
    parameters["SRPPos"] += np.linspace(-30, 30, len(parameters))[:, None] * AXES[1] + 5 * AXES[0]


def bistatic(root, parameters):
    root["CollectionID"]["CollectType"] = "BISTATIC"
    parameters["RcvPos"] += np.array([-1e5, 1.5e5, 5e4]) @ AXES


def hopping(root, parameters):
    shifts = np.random.default_rng(0).uniform(-3, 3, len(parameters)) * parameters["SCSS"]
    parameters["SCSS"] *= np.linspace(0.998, 1.002, len(parameters))
    for name in ("SC0", "FX1", "FX2"):
        parameters[name] += shifts


def empty_vectors(root, parameters):
    gone = np.random.default_rng(0).random(len(parameters)) < 0.1
    gone[100:140] = True
    parameters["TxPos"][gone] = np.nan


def collection(path, change=lambda root, parameters: None, size=320):
    """The echoes follow the standard's own formula, from the vectors' parameters after the `change`."""
    track = {"start": (4e5, -2.8e3, 5e5), "end": (4e5, 2.8e3, 5e5), "center_frequency": 9.6e9, "bandwidth": 1.3e8}
    blank, kept = straight_aperture(**track, pulses=size, frequencies=size), []
    write_cphd(
        path,
        ts.PhaseHistory(torch.ones(blank.shape, dtype=torch.complex64), blank),
        edit=lambda *args: (change(*args), kept.append(args[1])),
    )
    (vectors,) = kept

    def way(place):
        return sum(np.linalg.norm(vectors[end] - place, axis=1) for end in ("TxPos", "RcvPos"))

    frequencies = vectors["SC0"][:, None] + vectors["SCSS"][:, None] * np.arange(size)
    delays = {at: (way(ORIGIN + np.array(at) @ AXES[:2]) - way(vectors["SRPPos"])) / LIGHT for at in POINTS}
    samples = sum(POINTS[at] * np.exp(-2j * np.pi * frequencies * delay[:, None]) for at, delay in delays.items())
    return write_cphd(path, ts.PhaseHistory(np.nan_to_num(samples, nan=7.0), blank), edit=change)


@pytest.fixture(params=[False, True], ids=["in memory", "on disk"])
def on_disk(request, monkeypatch):
    if request.param:
        monkeypatch.setattr(cphd, "_LARGEST_LOADED", 0)
        monkeypatch.setattr(pulse_file, "_BLOCK_SAMPLES", 9000)
    return request.param


@pytest.mark.parametrize("change", [moving_reference, bistatic, hopping, empty_vectors])
def test_points_keep_their_places_and_amplitudes(tmp_path, on_disk, change):
    source = open_source(collection(tmp_path / "a.cphd", change))
    assert isinstance(source, pulse_file.PulseFile) == on_disk
    image = ts.reconstruct(source, "matched", grid=REGION, model="exact", window="hann").image
    assert relative_error(image[[14, 20], [14, 20]], [1j, 0.5]) < 0.02
    assert image.abs().argmax() == 14 * 32 + 14


def test_the_commands_take_a_file_that_stays_on_disk(cli, tmp_path, on_disk):
    path, region = collection(tmp_path / "a.cphd"), ["grid.shape=32", "grid.spacing=1", "grid.center=[152,-88]"]
    assert "320 pulses × 320 frequencies" in cli("info", path)
    assert ts.read(path).samples.shape == (320, 320)
    cli("compare", path, *region, "methods=[matched,pfa]", "output=both")
    cli("enhance", path, *region, "output=out")
    with rasterio.open("out/power.tiff") as tiff:
        row, column = np.unravel_index(tiff.read(1).argmax(), tiff.shape)
        longitude, latitude = GCPTransformer(tiff.gcps[0]).xy(row, column)
    found = (wgs84.geodetic_to_cartesian([latitude, longitude, PLACE[2]]) - ORIGIN) @ AXES[:2].T
    assert found == pytest.approx([150, -90], abs=0.1)


def test_a_whole_scene_in_tiles(cli, tmp_path, on_disk):
    grid = "grid.shape=[400,440]", "grid.spacing=1", "tiles.size=96", "tiles.overlap=8"
    cli("reconstruct", collection(tmp_path / "a.cphd"), "method=matched", "model=exact", *grid, "output=out")
    with np.load("out/result.npz") as result:
        found = [result["image"][int(y) + 200, int(x) + 220] for x, y in POINTS]
    assert relative_error(np.array(found), np.array(list(POINTS.values()))) < 0.02


def test_samples_that_are_no_numbers_name_the_file_and_the_vector(tmp_path, on_disk):
    def spoil(root, parameters):
        parameters["AmpSF"][17] = np.nan

    with pytest.raises(ts.InputError, match=r"a\.cphd: vector 17 holds NaN"):
        ts.reconstruct(open_source(collection(tmp_path / "a.cphd", spoil)), "matched", grid=REGION)
