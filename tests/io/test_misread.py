"""The files of `misread/` in the real data, each with the value that its README calls right."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
import yaml
from PIL import Image
from rasterio.transform import GCPTransformer

import torchsar as ts
from torchsar.io.tables import read_table

POINT, QUAD = (12, 40), ["HH", "HV", "VH", "VV"]


@pytest.fixture
def misread(real_data):
    return real_data / "misread"


def peak(image):
    return np.unravel_index(np.nanargmax(np.abs(np.asarray(image))), image.shape)[-2:]


@pytest.mark.parametrize(
    ("name", "shape", "spacing"),
    [
        ("parts_per_polarization.nc", (4, 48, 64), None),
        ("channels_last.npy", (3, 48, 64), None),
        ("opera_cslc.h5", (48, 64), (5, 10)),
        ("polsarpro/S2", (4, 48, 64), None),
        ("radarsat2", (4, 48, 64), (4.73, 5.1)),
        ("radarsat2/product.xml", (4, 48, 64), (4.73, 5.1)),
        ("vrt_only", (2, 48, 64), None),
        ("vrt_only/SLC/20240105/20240105.slc.vrt", (48, 64), None),
        ("gamma", (48, 64), (2.33, 13.9)),
        ("snap_stack", (2, 48, 64), (3.75, 4.5)),
        ("text/bom/s.slc", (48, 64), None),
    ],
)
def test_shape_spacing_and_point(misread, name, shape, spacing):
    image = ts.read(misread / name)
    assert image.samples.shape == shape
    assert peak(image.samples.reshape(-1, 48, 64)[0]) == POINT
    assert (image.spacing if image.header.has_spacing else None) == spacing
    assert [band.width for band in image.bands] == pytest.approx([0.8, 0.65], abs=0.07)


@pytest.mark.parametrize("name", ["parts_per_polarization.nc", "polsarpro", "radarsat2"])
def test_a_quad_pol_product_is_one_input(cli, misread, name):
    printed = cli("enhance", misread / name, "output=out")
    assert sorted(file.stem[-2:] for file in Path("out").glob("picture-*.png")) == QUAD
    assert Path("out/pauli.png").exists()
    assert ("note: BrowseImage.tif" in printed) == (name == "radarsat2")
    assert "warning" not in printed


def test_a_narrow_header_and_a_lost_part(misread):
    with pytest.raises(ts.InputError, match=r"23,040.*24,576 bytes, as for 64 columns"):
        ts.read(misread / "header_too_narrow")
    with pytest.warns(ts.ModelWarning, match="imaginary part is zero"):
        ts.read(misread / "real_only.tif")


def test_operas_map_has_north_up(cli, misread):
    cli("enhance", misread / "opera_cslc.h5", "output=out")
    with Image.open("out/picture.png") as picture, rasterio.open("out/power.tiff") as tiff:
        assert np.asarray(picture.convert("L"))[POINT] == 255
        assert (tiff.crs.to_epsg(), tiff.xy(*peak(tiff.read(1)))) == (32611, (400_202.5, 3_799_875))


def test_iceyes_amplitudes_are_linear(misread):
    image = ts.read(misread / "iceye_power.tif")
    with pytest.warns(rasterio.errors.NotGeoreferencedWarning), rasterio.open(misread / "iceye_power.tif") as file:
        assert np.allclose(image.samples.abs(), (file.read(1) * file.scales[0]) ** 4, rtol=1e-5)
    assert 20 * (image.samples.abs().max() / image.samples.abs().median()).log10() == pytest.approx(39.6, abs=0.1)
    assert (image.spacing, image.header.axes.azimuth) == ((0.2, 0.4), 0)


def test_capellas_polar_format_is_focused_along_its_columns(misread):
    image = ts.read(misread / "capella_pfa.tif")
    gain = ts.reconstruct(image, "matched", autofocus=True).image.abs().max() / image.samples.abs().max()
    assert gain == pytest.approx(1 / 0.35, rel=0.05)


def test_cosars_bursts_and_valid_samples(misread, tmp_path):
    path = misread / "cosar_three_bursts.cos"
    stored = np.fromfile(path, ">i2").reshape(3, 52, 66, 2)[:, 4:, 2:] @ [1, 1j]
    assert np.array_equal(ts.read(path).samples, stored.reshape(144, 64))
    assert np.array_equal(ts.read(path, rows=(40, 100)).samples, stored.reshape(144, 64)[40:100])
    assert np.array_equal(ts.read(path, burst=3).samples, stored[2])
    assert (ts.read(misread / "cosar_invalid_margins.cos").mask.numpy() == np.isin(range(64), range(16, 56))).all()
    for lost in (100, 13728):
        (tmp_path / "cut.cos").write_bytes(path.read_bytes()[:-lost])
        with pytest.raises(ts.InputError, match="truncated"):
            ts.read(tmp_path / "cut.cos")


def test_nisars_gaps_and_lost_lines(misread):
    present = ts.read(misread / "nisar_gaps.h5").mask
    assert not present[:4].any()
    assert present[4:, [29, 79]].all()
    assert not present[:, [30, 80]].any()
    image = ts.read(misread / "nisar_lost_lines.h5")
    assert image.mask[0].all()
    assert (~image.mask[1]).all(1).nonzero().flatten().tolist() == list(range(24, 36))
    power = ts.reconstruct(image, "learned").power[1, :, :30]
    assert abs(10 * (power[[22, 23, 36, 37]].mean() / power[:8].mean()).log10()) < 1.5


def test_nisar_lies_at_its_terrains_height(cli, misread):
    cli("enhance", misread / "nisar_high_ground.h5", "output=out")
    with h5py.File(misread / "nisar_high_ground.h5") as file:
        cube = file["science/LSAR/RSLC/metadata/geolocationGrid"]
        assert (cube["heightAboveEllipsoid"][4], cube["slantRange"][2], cube["zeroDopplerTime"][2]) == (1500, 9e5, 0)
        expected = cube["coordinateX"][4, 2, 2], cube["coordinateY"][4, 2, 2]
    with rasterio.open("out/power.tiff") as tiff, GCPTransformer(tiff.gcps[0]) as transformer:
        assert transformer.xy(0, 0) == pytest.approx(expected, abs=1)


def test_asfs_burst_and_snaps_tie_points(cli, misread):
    assert ts.read(misread / "asf_burst").spacing == (2.33, 13.9)
    cli("enhance", misread / "snap_stack", "output=out")
    folder = misread / "snap_stack/p.data/tie_point_grids"
    expected = [np.fromfile(folder / f"{name}.img", ">f4").reshape(4, 5)[1, 2] for name in ("longitude", "latitude")]
    with rasterio.open("out/p-HH_mst_05Jan2024/power.tiff") as tiff, GCPTransformer(tiff.gcps[0]) as transformer:
        assert transformer.xy(16, 32) == pytest.approx(expected, abs=1e-5)


def test_configs_mean_what_they_say(cli, misread):
    shutil.copytree(misread / "yaml", "yaml")
    assert "30×64" in cli("reconstruct", "--config", "yaml/padded_rows.yaml", "output=rows")
    assert yaml.safe_load(Path("rows/config.yaml").read_text())["input"]["rows"] == [10, 40]
    cli("reconstruct", "--config", "yaml/dated_output.yaml")
    assert Path("2024_03_09/result.npz").exists()
    assert "dedr: " in cli("reconstruct", "--config", "yaml/defaults.yaml")


def test_tables_mean_what_they_say(misread):
    for name in ("units_row.csv", "centimetres.csv"):
        assert read_table(misread / "text" / name, "xy", 2) == [[1.25, -0.5], [-1.75, 1.5]]
    edges = read_table(misread / "text/edges_thousands.csv", ("from", "to", "weight"), 2, indices=2)
    assert edges == [[10, 11, 0.5], [1000, 2000, 1]]
