"""Raw stripmap echoes from the exact time-domain simulator, and from ALOS."""

import json
from dataclasses import asdict, replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from torchsar.experiments.stripmap import RADARS, point_quality

import torchsar as ts
from tests.helpers import arrays, relative_error
from torchsar.core.filters import coarsen
from torchsar.geometry.stripmap import REQUIRED_KEYS
from torchsar.simulation import Scatterers, stripmap_echoes
from torchsar.simulation.sparse_scenes import observe_strip, small_radar

AIRBORNE, SHAPE = RADARS["airborne"]


def points_of(radar, shape, count, seed=0, **options):
    """Echoes and truth, of points that are seen whole."""
    grid, random = radar.grid(*shape), np.random.default_rng(seed)
    truth = torch.zeros(grid.shape, dtype=torch.complex128)
    rows, columns = (random.integers(3 * n // 8, 5 * n // 8, count) for n in grid.shape)
    truth[rows, columns] = torch.from_numpy(random.uniform(0.3, 1, count) * np.exp(7j * random.random(count)))
    return stripmap_echoes(Scatterers.on_grid(truth, grid), radar, shape, seed=seed, **options), truth


def saved(data, **changes):
    """The keys for it as raw.npy."""
    np.save("raw.npy", data.samples.numpy())
    return {key: asdict(data.radar)[key] for key in REQUIRED_KEYS} | changes


@pytest.mark.parametrize("prfs", [0, 3.3, -5.5])
@pytest.mark.parametrize("name", ["airborne", pytest.param("satellite", marks=pytest.mark.slow)])
def test_points_focus_at_near_middle_and_far_range(name, prfs):
    radar, shape = RADARS[name]
    for each in point_quality(replace(radar, doppler_centroid=prfs * radar.prf), shape):
        assert each.widths == pytest.approx((1, 1), abs=0.03)
        assert each.sidelobes == pytest.approx((-13.26, -13.26), abs=0.5)
        assert each.offsets == pytest.approx((0, 0), abs=0.1)


@pytest.mark.parametrize("keys", [{}, {"window": "taylor"}, {"tiles": {"size": 300}}], ids=str)
@pytest.mark.parametrize("changes", [{}, {"doppler_centroid": 420.0, "velocity_slope": 1e-4, "ground_velocity": 140.0}])
def test_a_scatterer_on_a_pixel_keeps_its_amplitude(changes, keys):
    data, truth = points_of(replace(AIRBORNE, **changes), SHAPE, 3)
    image = ts.reconstruct(data, "matched", **keys).image
    assert relative_error(image[truth != 0], truth[truth != 0]) < 0.04


def test_a_record_shorter_than_the_aperture_shows_all_that_it_saw():
    radar, shape = small_radar(256), (48, 384)
    window = ts.reconstruct(
        ts.RawEchoes(torch.ones(shape) + 0j, radar, header=ts.Header(wavefronts="exact")), "matched"
    ).grid
    truth = torch.zeros(window.shape, dtype=torch.complex128)
    truth[[15, 40, 70], [180, 200, 190]] = torch.tensor([1, 0.5j, -0.8]).to(truth)
    data = stripmap_echoes(Scatterers.on_grid(truth, window), radar, shape)
    assert window.spacing[1] == pytest.approx(3 * radar.spacing[1])
    assert relative_error(ts.reconstruct(data, "matched").image[truth != 0], truth[truth != 0]) < 0.06
    assert relative_error(ts.reconstruct(data, weight=0.02).image, truth) < 0.15


def test_nothing_wraps_around():
    grid = AIRBORNE.grid(*SHAPE)
    beyond = Scatterers([[grid.x[200], grid.y[-1] + 30 * grid.spacing[1]], [grid.x[0] - 40, grid.y[200]]], [1, 1])
    data = stripmap_echoes(beyond, AIRBORNE, SHAPE)
    power = ts.reconstruct(data, "matched").power
    assert data.samples[-10].any()
    assert data.samples[200].any()
    assert max(power[:100].max(), power[:, -100:].max()) < 1e-5


@pytest.mark.parametrize(("seed", "prfs"), [(0, 0), (1, 2.4)])
def test_point_fills_in_missing_pulses(seed, prfs):
    radar = replace(AIRBORNE, doppler_centroid=prfs * AIRBORNE.prf)
    data, truth = points_of(radar, SHAPE, 20, seed, snr=20, missing_pulses=0.5)
    from_file = ts.read("raw.npy", **saved(data, doppler_centroid=radar.doppler_centroid))
    assert from_file.radar.doppler_bandwidth == pytest.approx(radar.doppler_bandwidth, rel=0.05)
    assert torch.equal(from_file.present, data.present)
    matched, point = (relative_error(ts.reconstruct(from_file, name).image, truth) for name in ("matched", "point"))
    assert 20 * np.log10(matched / point) > 15


def test_blocks_give_what_one_solve_gives():
    data, _ = points_of(small_radar(64), (640, 160), 12, snr=20, missing_pulses=0.3)
    whole, blocks = (ts.reconstruct(data, p=1, weight=0.05, tiles=each).image for each in ({}, {"size": 256}))
    assert relative_error(blocks, whole) < 0.02


@pytest.mark.filterwarnings("ignore:method.tune")
@pytest.mark.parametrize("keys", [{"tune": True}, {"method": "region"}, {"method": "fused_lasso"}], ids=str)
def test_other_methods_take_echoes(keys):
    data, grid, truth = observe_strip(32, 0, 15, 0.5)
    matched = relative_error(ts.reconstruct(data, "matched", grid=grid).image, truth)
    assert relative_error(ts.reconstruct(data, grid=grid, **keys).image, truth) < 0.7 * matched


@pytest.mark.parametrize("missing", [0, 0.4])
def test_enhance_gives_the_mean_power_of_fields(missing, cli):
    radar, shape, random = small_radar(48), (192, 144), torch.Generator().manual_seed(0)
    power = torch.ones(shape)
    power[:, 72:] = 4
    scene = power.sqrt() * torch.randn(shape, dtype=torch.complex64, generator=random)
    samples = ts.operators.Stripmap(radar, shape)(scene) * (torch.rand(192, 1, generator=random) >= missing)
    keys = saved(ts.RawEchoes(samples, radar), doppler_centroid=0)
    cli("enhance", "raw.npy", *(f"input.{key}={value}" for key, value in keys.items()), "output=out")
    errors = 10 * np.log10(arrays("out")["power"] / power.numpy())[40:-40, np.r_[30:64, 80:114]]
    assert np.sqrt(np.mean(errors**2)) < 1


def test_the_doppler_centroid_is_estimated():
    data, _ = points_of(replace(AIRBORNE, doppler_centroid=-31.0), SHAPE, 5, snr=0)
    assert ts.read("raw.npy", **saved(data)).radar.doppler_centroid == pytest.approx(-31, abs=1)
    with pytest.warns(ts.ModelWarning, match="spectrum lies at -3"):
        ts.read("raw.npy", **saved(data, doppler_centroid=5))


@pytest.mark.parametrize("factor", [0.97, 1.0, 1.08])
def test_autofocus_finds_the_velocity(factor):
    data, _ = points_of(AIRBORNE, SHAPE, 10, snr=5)
    wrong = ts.read("raw.npy", **saved(data, velocity=factor * AIRBORNE.velocity))
    result = ts.reconstruct(wrong, "matched", autofocus=True)
    assert result.focus.velocity == pytest.approx(AIRBORNE.velocity, rel=1e-3)
    assert result.focus.is_applied == (factor != 1)
    result.save("out")


@pytest.mark.parametrize(
    ("changes", "advice"),
    [
        ({"chirp_rate": -AIRBORNE.chirp_rate}, r"with input\.chirp_rate=2e\+13"),
        ({"chirp_rate": 0.9 * AIRBORNE.chirp_rate}, r"input\.chirp_rate near (2|1\.99|2\.01)e\+13"),
        ({"sign": -1, "doppler_centroid": -330}, r"input\.sign=-1$"),
        ({"velocity": 160}, "velocity near 1(50|49)"),
        ({"velocity": 3.6 * AIRBORNE.velocity}, r"0\.07\d+ times the azimuth chirp rate; check velocity \(m/s\)"),
        ({"near_range": AIRBORNE.near_range / 1e3}, r"0\.0\d+ times the azimuth chirp rate"),
        ({"near_range": AIRBORNE.near_range / 0.3048}, r"3\.2\d times the azimuth chirp rate"),
        ({"doppler_centroid": 30}, r"input\.doppler_centroid=330"),
    ],
)
def test_keys_that_do_not_focus_are_named(changes, advice):
    data, _ = points_of(replace(AIRBORNE, doppler_centroid=330.0), SHAPE, 6, snr=10)
    with pytest.warns(ts.ModelWarning, match=advice):
        ts.reconstruct(ts.read("raw.npy", **saved(data, **{"doppler_centroid": 330} | changes)), "matched")


def test_mistakes_are_named():
    data, _ = points_of(small_radar(32), (96, 80), 2)
    keys = saved(data)
    for changes, message in (
        ({"prf": None, "velocity": None}, r"need the radar's input\.prf, input\.velocity"),
        ({"pulse_length": 27.0}, "are they in Hz/s, s and Hz"),
        ({"carrier": 9.6}, "give both in Hz"),
        ({"doppler_centroid": 1e5}, "squint of 45°"),
        ({"rows": (0, 5)}, "does not apply to raw echoes"),
    ):
        with pytest.raises(ts.InputError, match=message):
            ts.read("raw.npy", **keys | changes)
    for options, message in (
        ({"method": "pfa"}, "raw stripmap echoes"),
        ({"grid": {"spacing": 0.1}}, "their own pixels"),
        ({"grid": {"center": (0, 0)}}, "lies outside the scene"),
        ({"grid": {"shape": (10**6, 10**5)}, "tiles": {"memory": None}}, "GB of memory"),
        ({"autofocus": "track"}, "refines their velocity"),
    ):
        with pytest.raises(ts.InputError, match=message):
            ts.reconstruct(data, **options)


def test_a_window_a_mask_and_an_offset_of_a_file():
    data, _ = points_of(small_radar(32), (128, 96), 2, snr=20)
    keys, present = saved(data, doppler_centroid=0, doppler_bandwidth=160), np.arange(128) % 7 > 0
    np.savez("raw.npz", samples=data.samples.numpy() + (8 + 8j), mask=present)
    whole, part = (ts.read("raw.npz", **keys, **cut) for cut in ({}, {"pulses": (20, 110), "columns": (10, 96)}))
    assert relative_error(whole.samples, data.samples * torch.from_numpy(present)[:, None]) < 0.05
    results = [ts.reconstruct(each, "matched") for each in (whole, part)]
    places = [(float(r.grid.x[r.power.amax(0).argmax()]), float(r.grid.y[r.power.amax(1).argmax()])) for r in results]
    assert places[1] == pytest.approx(places[0])


def test_alos_is_read_with_its_orbit(real_data):
    data = ts.read(real_data / "stripmap/alos_raw.h5")
    assert data.shape == (1000, 2200)
    assert data.radar.doppler_centroid == pytest.approx(60, abs=2)
    assert (data.radar.prf, data.radar.sampling_rate) == pytest.approx((2150.538, 16e6), rel=1e-6)
    assert data.radar.spacing[1] == pytest.approx(3.1686, rel=0.005)  # the file's own, from another processor


def test_lost_and_dithered_pulses_of_an_l0b(real_data):
    Path("raw.h5").write_bytes((real_data / "stripmap/alos_raw.h5").read_bytes())
    name, keys = "science/LSAR/RRSD/swaths/frequencyA/txH/UTCtime", {"doppler_bandwidth": 2000}
    with h5py.File("raw.h5", "r+") as file:
        file[name][500:] += 3 / 2150.538
    assert (~ts.read("raw.h5", **keys).present.any(1)).nonzero().flatten().tolist() == [500, 501, 502]
    with h5py.File("raw.h5", "r+") as file:
        file[name][::2] += 0.3 / 2150.538
    with pytest.raises(ts.InputError, match="dithered"):
        ts.read("raw.h5", **keys)


@pytest.mark.slow
def test_alos_shows_its_river(real_data, cli):
    cli("reconstruct", real_data / "stripmap/alos_raw.h5", "method=matched", "autofocus=true", "output=out")
    result, report = arrays("out"), json.loads(Path("out/report.json").read_text())
    looks = coarsen(torch.from_numpy(result["power"][:400, -400:-100]), (16, 8))
    assert float((looks / looks.median(1, keepdim=True).values).min()) < 0.4
    assert report["autofocus"]["velocity (m/s)"] == pytest.approx(7204, rel=0.005)
    assert not report["warnings"]


def test_a_batch_that_shares_no_pulse_is_tuned():
    data, grid, truth = observe_strip(32, 0, 20, 0)
    is_even = (torch.arange(data.shape[0]) % 2 == 0)[:, None].expand(data.shape)
    pairs = [(replace(data, mask=each), truth) for each in (is_even, ~is_even)]
    for method in (ts.methods.Point(tune=True), ts.methods.Point(weight="auto")):
        tuned, matched = (ts.learning.evaluate(each, pairs, grid=grid) for each in (method, ts.methods.Matched()))
        assert all(ours["error_db"] < plain["error_db"] - 2 for ours, plain in zip(tuned, matched, strict=True))


WIDE_BAND = ts.StripmapRadar(
    **{"carrier": 1.3e9, "chirp_rate": 6e14, "pulse_length": 5e-7, "sampling_rate": 3.6e8, "prf": 130, "velocity": 80},
    near_range=400,
    doppler_centroid=240,
    doppler_bandwidth=60,
)


def test_a_wide_band_with_a_squint_focuses_across_the_swath():
    shape, columns = (384, 640), [130, 320, 510]
    grid = WIDE_BAND.grid(*shape)
    data = stripmap_echoes(Scatterers([[grid.x[each], grid.y[192]] for each in columns], [1] * 3), WIDE_BAND, shape)
    assert ts.reconstruct(data, "matched").image[192, columns] == pytest.approx([1] * 3, abs=0.1)
    with pytest.warns(ts.ModelWarning, match="columns focus at a time"):
        assert ts.reconstruct(data, "matched", tiles={"memory": None}).image[192, 130].abs() < 0.85
    with pytest.warns(ts.ModelWarning, match="take a narrower grid"):
        ts.operators.Stripmap(WIDE_BAND, shape)


def test_gaps_that_a_method_cannot_know_or_allow_for_are_told():
    data, _ = points_of(small_radar(32), (96, 80), 4, snr=20)
    is_even, is_outside = torch.arange(96)[:, None] % 2 == 0, (torch.arange(96)[:, None] - 48).abs() > 6
    with pytest.warns(ts.ModelWarning) as said:
        ts.reconstruct(ts.RawEchoes(data.samples * is_even, data.radar), "matched")
        ts.reconstruct(ts.RawEchoes(data.samples, data.radar, is_outside), "learned")
    assert all(any(words in str(each.message) for each in said) for words in ("are all zero", "13 pulses in a row"))


@pytest.mark.filterwarnings("ignore:the echoes do not focus")
@pytest.mark.parametrize("cycles", [3, 4, 6])
def test_autofocus_never_blurs(cycles):
    data, _ = points_of(AIRBORNE, SHAPE, 6, snr=10)
    error = torch.exp(2j * torch.sin(2 * np.pi * cycles * torch.arange(SHAPE[0]) / SHAPE[0]))[:, None]
    before, after = ts.reconstruct(
        replace(data, samples=data.samples * error), "matched", autofocus=True
    ).focus.entropies
    assert after <= before
