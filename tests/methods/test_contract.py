"""What holds for every method, in every partition, for all of its products. A new method adds one line to METHODS."""

import numpy as np
import pytest
import torch

import torchsar as ts
from tests.helpers import point_data, relative_error
from tests.manual import tutorials_method
from torchsar.methods import registry
from torchsar.pipeline.result import view_of

pytestmark = pytest.mark.filterwarnings("ignore:the aperture of .* is too narrow")

GRID = ts.Grid((20, 23), (0.25, 0.2), center=(0.5, -0.3))
PLACE = (1.5, -1.1)
METHODS = {
    "matched": {},
    "matched, windowed": {"window": "taylor"},
    "pfa": {},
    "pfa, windowed": {"window": "hann"},
    "point": {},
    "point, l1": {"p": 1},
    "region": {"region_weight": 1e-4, "weight": 0.02},
    "dictionary": {"squares": [2, 3], "lines": [], "cooling": 0.6, "weight": 0.02},
    "fused_lasso": {"window": 3, "weight": 0.02, "fusion_weight": 1e-4, "iterations": 40},
    "hqs": {},
    "pnp_admm": {},
    "primal_dual": {},
    "anisotropy": {"locations": [list(PLACE)], "iterations": 20},
    "dedr": {"iterations": 3},
    "learned": {},
    "joint": {},
    "covariance": {},
    "the tutorial's": {"iterations": 60},
}
PARTITIONS = {"whole": {}, "tiles": {"tiles": {"size": 22, "overlap": 5}}, "parts": {"subapertures": {"width": 4}}}
REFUSED = {("anisotropy", "parts"), ("joint", "parts"), ("covariance", "parts")}
PHASES = ("relative_phase", "phase")  # NaN where there is no signal
OWN = {"the tutorial's": tutorials_method()}


class Case:
    """A method, with as many channels as it needs."""

    def __init__(self, label):
        self.name = label.split(",")[0]
        self.method = registry.make_method(OWN.get(self.name, self.name), METHODS[label])
        self.needs, self.gives = self.method.needs(), self.method.gives()

    def data(self, amplitude=3 - 4j, **aperture):
        channels = {"elevation": [30, 30.05]} if self.needs.channels > 1 else {}
        return point_data([PLACE], [amplitude], **channels | aperture)

    def __call__(self, data, partition="whole", **options):
        return ts.reconstruct(data, self.method, **{"grid": GRID, **PARTITIONS[partition], **options})


def cases(keep):
    return [label for label in METHODS if keep(Case(label))]


@pytest.fixture(params=METHODS)
def case(request):
    return Case(request.param)


everywhere = pytest.mark.parametrize(
    ("case", "partition"),
    [(label, each) for label in METHODS for each in PARTITIONS if (label, each) not in REFUSED],
    indirect=["case"],
)


def products(result):
    return {"image": result.image, "power": result.power, **result.extras}


def assert_same(found, expected, tolerance):
    """Each product, against its own size. The phase between channels counts where the image is.

    A part of the image counts against the image, since the phases of a trace are arbitrary.
    """
    assert list(found) == list(expected)
    for name, values in expected.items():
        weights = expected["power"][0] if name in PHASES else 1
        parts = (found[name] * 1 - values * 1, values)
        parts = [each.nan_to_num() for each in parts] if name in PHASES else parts
        difference, size = ((weights * each).abs().double().norm() for each in parts)
        size = expected["image"].norm() if name.startswith("part_") else size
        assert found[name].shape == values.shape, name
        assert difference <= tolerance * size, name


def test_no_method_is_left_out():
    """But for those that need a stack, which tests/pipeline/test_volumes.py has."""
    for_images = {name for name, kind in registry.METHODS.items() if not kind().needs().stack}
    assert {label.split(",")[0] for label in METHODS} == {*for_images, *OWN}


@everywhere
def test_a_scatterer_on_a_pixel_keeps_its_place_amplitude_and_phase(case, partition):
    result = case(case.data(azimuth=(38, 42)), partition)
    image, power = (each.reshape(-1, *GRID.shape)[0] for each in (result.image, result.power))
    row, column = divmod(int(power.argmax()), 23)
    assert (result.grid.x[column], result.grid.y[row]) == pytest.approx(PLACE)
    assert image[row, column].item() == pytest.approx(3 - 4j, rel=0.06)
    assert result.image.dtype == torch.complex64


@everywhere
def test_the_order_of_pulses_and_frequencies_makes_no_difference(case, partition):
    data, order = case.data(snr=20), torch.from_numpy(np.random.default_rng(0).permutation(32))
    geometry = ts.Geometry(data.geometry.frequencies.flip(0), data.geometry.positions[..., order, :])
    shuffled = ts.PhaseHistory(data.samples[..., order, :].flip(-1), geometry, header=data.header)
    assert_same(products(case(shuffled, partition)), products(case(data, partition)), 2e-3)


@everywhere
def test_zero_data_give_a_zero_image_and_finite_products(case, partition):
    result = case(case.data(0j), partition)
    assert not result.image.any()
    assert not result.power.any()
    assert all((each.isnan() if name in PHASES else each.isfinite()).all() for name, each in products(result).items())


@everywhere
def test_every_product_is_declared_and_is_stored_whole(case, partition, tmp_path):
    result = case(case.data(snr=20), partition, scratch=tmp_path / "scratch")
    pipelines = {"power", "intensity_factor"} if case.gives.mean_power else set()
    pipelines |= {"azimuth", "aspect"} if partition == "parts" else set()
    assert set(result.extras) <= set(case.gives.extras) | pipelines
    result.save(tmp_path / "out")
    with np.load(tmp_path / "out/result.npz") as stored:
        for name, values in ({"image": result.image, "power": result.power} | result.extras).items():
            np.testing.assert_array_equal(stored[name], values, name)
    assert view_of(result).is_composite == (partition == "parts")


@pytest.mark.parametrize(("label", "partition"), sorted(REFUSED))
def test_a_partition_that_a_method_cannot_take_is_refused(label, partition):
    with pytest.raises(ts.InputError, match="needs the whole aperture"):
        Case(label)(Case(label).data(), partition)


@pytest.mark.parametrize("case", cases(lambda each: not each.needs.joint_channels), indirect=True)
def test_channels_are_a_batch(case):
    data = case.data(snr=20, elevation=[30, 30.05])
    together, alone = (products(case(each, dtype="complex128")) for each in (data, data.channels()[1]))
    assert together["image"].dtype == torch.complex128
    second = {name: each[1] if each.ndim > alone[name].ndim else each for name, each in together.items()}
    assert_same(second, alone, 1e-3)


def test_tensors_are_made_on_the_device_of_the_data(case):
    data = case.data(snr=20)
    with torch.device("meta"):
        result = case(data, backend="torch")
    assert_same(products(result), products(case(data)), 5e-3)


@pytest.mark.parametrize("case", [label for label in METHODS if (label, "parts") not in REFUSED], indirect=True)
def test_sub_apertures_are_solved_apart_and_composed_by_the_maximum(case):
    data = case.data(snr=20, azimuth=(176, 184), pulses=80)
    result = case(data, "parts")
    first, last = (case(data.select(torch.arange(start, start + 40))) for start in (0, 40))
    assert result.extras["azimuth"].tolist() == pytest.approx([178, 182])
    parts = {name: each[1] for name, each in (products(result) | result.extras).items() if name in last.extras}
    assert_same(parts | {"image": result.image[1]}, last.extras | {"image": last.image}, 0.01)
    assert relative_error(result.power, torch.maximum(first.power, last.power)) < 0.01


def test_tiles_give_every_product_of_the_whole_in_memory_and_on_disk(case, tmp_path):
    data = case.data(snr=20)
    whole, tiled = (products(case(data, each)) for each in ("whole", "tiles"))
    assert set(tiled) == set(whole)
    for name in whole:
        is_per_tile = isinstance(case.gives.extras.get(name), ts.products.PerTile)
        assert is_per_tile or tiled[name].shape == whole[name].shape, name
    on_disk = products(case(data, "tiles", scratch=tmp_path))
    for name, values in tiled.items():
        torch.testing.assert_close(on_disk[name], values, equal_nan=True, msg=name)
