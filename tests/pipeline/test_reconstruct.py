import pytest
import torch

import torchsar as ts
from tests.helpers import point_data, randn, relative_error
from torchsar import metrics
from torchsar.simulation import Scatterers, circular_aperture, simulate


def test_gotcha_reflectors_are_in_place_and_sharper(gotcha):
    grid = ts.Grid((512, 512), 0.2)
    matched, point = (ts.reconstruct(gotcha, method, grid=grid).image for method in ("matched", "point"))
    for x, y in [(-15.64, 21.59), (-27.94, 38.74)]:
        nominal = round(y / 0.2) + 256, round(x / 0.2) + 256
        before, after = metrics.peak_near(matched, nominal), metrics.peak_near(point, nominal)
        assert (grid.x[after[1]], grid.y[after[0]]) == pytest.approx((x, y), abs=0.2)
        widths = zip(metrics.main_lobe_width(point, after), metrics.main_lobe_width(matched, before), strict=True)
        assert all(new < old for new, old in widths)
        assert metrics.sidelobe_energy_db(point, after) < metrics.sidelobe_energy_db(matched, before) - 12
    cars = point[:256].abs() > 0.01 * point.abs().max()
    assert cars.sum() > 500


def test_each_mstar_chip_keeps_its_target_and_loses_its_clutter(real_data):
    chips = ts.read(real_data / "mstar")
    for before, after in zip(chips.samples.abs() ** 2, ts.reconstruct(chips).power, strict=True):
        target, clutter = (slice(48, 80), slice(44, 84)), slice(0, 24)
        assert after[target].sum() / after[clutter].sum() > 10 * before[target].sum() / before[clutter].sum()
        assert after[target].max() > 0.25 * before[target].max()  # a scatterer between pixels is shared among them


@pytest.mark.parametrize("look", [0, 45, 90, 180, 290])
def test_pfa_agrees_with_the_matched_filter(look):
    data = point_data([[1.1, -0.7], [-2.3, 1.9]], [1, 0.5j], azimuth=(look - 2, look + 2), pulses=64, frequencies=48)
    kept = torch.arange(64) % 16 != 5
    data = ts.PhaseHistory(data.samples[kept], ts.Geometry(data.geometry.frequencies, data.geometry.positions[kept]))
    pfa, matched = (ts.reconstruct(data, method, grid=ts.Grid((33, 40), 0.17)).image for method in ("pfa", "matched"))
    assert metrics.error_db(pfa, matched) < -30


@pytest.mark.parametrize("method", ["matched", "pfa"])
def test_a_taylor_window_gives_its_sidelobes(method):
    data = point_data([[0, 0]], [1], pulses=64, frequencies=64)
    cut = ts.reconstruct(data, method, grid=ts.Grid((1, 201), 0.05), window="taylor").power[0]
    assert 10 * cut[115:].max().log10() == pytest.approx(-35, abs=1)


def test_region_flattens_speckle():
    data = simulate(Scatterers.region((-3, 3), (-3, 3), 1, 1500), circular_aperture(pulses=48, frequencies=48), snr=20)
    matched, region = (ts.reconstruct(data, name, grid=ts.Grid(56, 0.25)).image.abs() for name in ("matched", "region"))
    before, after = matched[20:36, 20:36], region[20:36, 20:36]
    assert after.std() / after.mean() < 0.5 * before.std() / before.mean()
    assert after.mean() > 5 * region[:8].mean()


def test_the_default_grid_samples_the_resolution_over_the_unambiguous_extent():
    data = point_data()
    grid = ts.reconstruct(data, "matched").grid
    assert 0.6 < grid.spacing[0] / min(data.resolution) < 0.7
    assert grid.extent == pytest.approx(data.geometry.unambiguous_extent, rel=0.12)


@pytest.mark.parametrize(
    ("distance", "grid", "message"),
    [
        (10, ts.Grid(32, 0.25), "plane-wave"),
        (1e4, ts.Grid(128, 0.25), "twice"),
        (1e4, ts.Grid(8, 1.0), "coarser"),
        (1e4, ts.Grid(8, 0.25, (0, 9)), "aliases"),
    ],
)
def test_warns_when_the_grid_strains_the_model(distance, grid, message):
    data = point_data(distance=distance)
    with pytest.warns(ts.ModelWarning, match=message):
        ts.reconstruct(ts.PhaseHistory(data.samples, data.geometry), "matched", grid=grid, model="plane")


def formed(points, shape=(24, 28), center=(0.0, 0.0)):
    """The image of points (x, y, amplitude) through a Taylor-weighted band, with pixels of 1 m."""
    bands = tuple(ts.Band(0.8, middle, "taylor") for middle in center)

    def along(band, count, place):
        cycles = band.offsets(count) + band.center
        lags = torch.arange(count) - count // 2 - place
        return (band.response(count) * torch.exp(2j * torch.pi * lags[:, None] * cycles)).mean(1)

    image = sum(a * torch.outer(along(bands[1], shape[0], y), along(bands[0], shape[1], x)) for x, y, a in points)
    return ts.ComplexImage(image, 1.0, bands)


@pytest.mark.parametrize("center", [(0.0, 0.0), (0.3, -0.45)])
def test_a_finer_grid_separates_points_within_a_cell(center):
    image = formed([(2.5, -3.0, 1), (2.5, -1.5, 1j)], center=center)
    result = ts.reconstruct(image, grid={"spacing": 0.5}, iterations=300, tolerance=None)
    assert result.image.shape == (48, 56)
    assert result.image[[18, 21], 33].tolist() == pytest.approx([1, 1j], abs=0.05)


def test_the_matched_filter_of_an_image_is_the_image_on_any_window():
    image = ts.ComplexImage(randn(9, 12), 0.5, ts.Band(0.8, window="taylor"))
    assert relative_error(ts.reconstruct(image, "matched").image, image.samples) < 1e-6
    assert (
        relative_error(ts.reconstruct(image, "matched", grid={"spacing": 0.25}).image[1::2, ::2], image.samples) < 1e-6
    )
    part = ts.reconstruct(image, "matched", grid=ts.Grid((4, 6), 0.5, center=(2.0, -1.0)))
    assert relative_error(part.image[:, :5], image.samples[:4, 7:]) < 1e-6
    assert not part.image[:, 5].any()
    assert part.grid.x[:5].tolist() == image.grid.x[7:].tolist()


def test_gradients_reach_the_samples_and_learned_settings():
    data, weight = point_data(snr=10), ts.Learned(0.02)
    data.samples.requires_grad_()
    ts.reconstruct(data, weight=weight, grid=ts.Grid(12, 0.25), iterations=3).power.sum().backward()
    assert data.samples.grad.any()
    assert weight.raw.grad < 0
