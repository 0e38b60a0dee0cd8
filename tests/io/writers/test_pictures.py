import io
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import torchsar as ts
from tests.helpers import point_data, randn, save_npz
from tests.io.files import write_raster
from torchsar.plotting.scale import reduced
from torchsar.products import view as results


def pixels_of(path):
    with Image.open(path) as picture:
        return np.asarray(picture).astype(int)


def coast(rows=90, columns=130):
    return randn(rows, columns) * torch.where(torch.arange(rows)[:, None] < rows // 2, 1, 0.1)


def test_the_picture_is_the_power_in_db_with_y_up(tmp_path, monkeypatch):
    monkeypatch.setattr(results, "_STRIP_PIXELS", 1)
    result = ts.reconstruct(ts.ComplexImage(coast(), 1.0, ts.Band()), "matched")
    result.save(tmp_path / "out", db_range=[-40, -5])
    decibels = 10 * (result.power / result.power.max()).log10().numpy()
    assert np.abs(pixels_of(tmp_path / "out/picture.png")[::-1] - 255 * ((decibels + 40) / 35).clip(0, 1)).max() < 0.51
    assert result.preview(db_range=30).axes[0].images[0].get_clim() == (-30, 0)


def test_a_power_map_is_as_bright_as_the_matched_filter(tmp_path):
    band = ts.Band(0.5, window="taylor")
    pixels = torch.fft.ifft2(torch.fft.fft2(randn(96, 96)) * torch.outer(band.response(96), band.response(96)))
    ts.reconstruct(ts.ComplexImage(pixels, 1.0, band), "dedr").save(tmp_path / "out", db_range=40)
    level = 10 * np.log10(float(pixels.abs().square().mean() / pixels.abs().square().max()))
    assert pixels_of(tmp_path / "out/picture.png").mean() / 255 * 40 - 40 == pytest.approx(level, abs=0.5)


def test_tiles_change_neither_the_scale_nor_the_picture(cli):
    np.save("a.npy", coast(1500, 200).numpy())
    for name, keys in (("whole", []), ("tiled", ["tiles.size=400", "tiles.overlap=8"])):
        cli("reconstruct", "a.npy", "method=matched", "input.band_width=1", *keys, f"output={name}")
    whole, tiled = (json.loads(Path(name, "report.json").read_text())["picture"] for name in ("whole", "tiled"))
    assert tiled == pytest.approx(whole)
    assert np.abs(pixels_of("whole/picture.png") - pixels_of("tiled/picture.png")).max() <= 1
    assert abs(pixels_of("whole/preview.png").mean() - pixels_of("tiled/preview.png").mean()) < 1


def test_a_reduced_map_keeps_its_level_and_its_lone_points():
    power = randn(240, 240).abs().square()
    power[100, 100] = 50
    small = reduced(power, 8).power
    assert float(small.median()) == pytest.approx(1, abs=0.05)
    assert small[12, 12] == 50


@pytest.mark.parametrize("method", ["matched", "learned"])
def test_channels_share_a_scale_and_quad_pol_gets_paulis_colours(tmp_path, method):
    hh, cross = randn(48, 96), randn(48, 96, seed=1) * torch.where(torch.arange(96) < 64, 0.05, 3)
    vv = hh * torch.where(torch.arange(96) < 32, -1, 1)
    names = {"channels": ["HH", "HV", "VH", "VV"]}
    result = ts.reconstruct(ts.ComplexImage(torch.stack([hh, cross, cross, vv]), 1.0, ts.Band(), names), method)
    result.save(tmp_path / "out")
    colours = pixels_of(tmp_path / "out/pauli.png")
    assert [colours[:, first : first + 16].mean((0, 1)).argmax() for first in (8, 40, 72)] == [0, 2, 1]
    co, crossed = (pixels_of(tmp_path / f"out/picture-{name}.png")[:, :56].mean() for name in ("HH", "HV"))
    assert crossed < co - 60
    assert len({axes.images[0].get_clim() for axes in result.preview().axes if axes.images}) == 1


@pytest.mark.parametrize("keys", [[], ["tiles.size=48", "tiles.overlap=4"]])
def test_missing_pixels_are_transparent_and_shadow_is_not(cli, keys):
    pixels = randn(4, 64, 96).numpy()
    pixels[..., 64:] *= 1e-6
    pixels[:, :10, :40] = np.nan
    write_raster("in.tif", pixels, descriptions=["HH", "HV", "VH", "VV"])
    cli("reconstruct", "in.tif", "method=matched", "input.band_width=1", "db_range=30", "output=out", *keys)
    for name in ("picture", "picture-VV", "pauli"):
        with Image.open(f"out/{name}.png") as picture:
            colours = np.asarray(picture.convert("RGBA"))[::-1]
        assert np.array_equal(colours[..., 3] == 0, np.isnan(pixels[0]))
        assert np.median(colours[:, 70:90, :3]) == 1


def test_axes_say_what_is_known(t72, tmp_path):
    np.save(tmp_path / "a.npy", coast().numpy())
    for data, labels in (
        (t72, ("cross-range (m)", "range (m)")),
        (ts.read(tmp_path / "a.npy"), ("x (pixels)", "y (pixels)")),
        (point_data(), ("x (m)", "y (m)")),
    ):
        axes = ts.reconstruct(data, "matched").preview().axes[0]
        assert (axes.get_xlabel(), axes.get_ylabel()) == labels


def test_a_result_is_a_line_in_a_console_and_a_picture_in_a_notebook():
    result = ts.reconstruct(point_data(), grid=ts.Grid(16, 0.25))
    assert repr(result).startswith("<Reconstruction point: 16×16 pixels of 0.25×0.25 m")
    assert len(repr(result)) < 120
    assert pixels_of(io.BytesIO(result._repr_png_())).std() > 10


def test_a_sweep_gets_a_contact_sheet(cli):
    cli("reconstruct", save_npz("in.npz", point_data(snr=0)), "-m", "method=matched,point", "output=out")
    sheet = pixels_of("out/sheet.png")[..., 0]
    left, right = np.array_split(sheet, 2, axis=1)
    assert right.mean() < left.mean() - 10  # point leaves black where the matched filter has noise


@pytest.mark.parametrize("value", ["0", "-40", "[0,-40]", "[1,2,3]", "wide"])
def test_a_bad_range_is_refused_before_any_work(cli, value):
    assert "db_range" in cli("reconstruct", "nowhere.npy", f"db_range={value}", fails=True)
