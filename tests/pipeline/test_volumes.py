"""Volumes from phase history and from stacks, through the whole pipeline."""

import csv
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import torch
from PIL import Image
from torchsar.experiments.volumes import is_separated, pair_in_height, pair_on_voxels

import torchsar as ts
from tests.helpers import arrays, dense, randn, relative_error
from torchsar.geometry.volume_limits import height_resolution, unambiguous_box
from torchsar.simulation.sparse_scenes import STACK_KZ, observe_stack, observe_volume, passes

GRID = ts.Grid((9, 10, 11), (0.25, 0.3, 0.35), (0.5, -0.3, 0.7))
AT, AMPLITUDE = (6, 3, 7), 3 - 4j
METHODS = {
    "matched": {},
    "point": {"weight": 0.02},
    "region": {"weight": 0.02, "region_weight": 1e-4},
    "fused_lasso": {"graph": "tv", "weight": 0.02, "fusion_weight": 1e-4},
    "hqs": {"weight": 0.02, "coupling": 2.0},
    "pnp_admm": {"weight": 0.02},
    "primal_dual": {"weight": 0.02},
}


def lone_point(geometry=None, **options):
    scene = ts.simulation.Scatterers([[GRID.x[AT[2]], GRID.y[AT[1]], GRID.z[AT[0]]]], [AMPLITUDE])
    return ts.simulation.simulate(scene, geometry or passes(8, 0.4, 0.5, 16), **options)


def brightest(power):
    return tuple(map(int, np.unravel_index(int(power.argmax()), power.shape)))


@pytest.mark.parametrize("model", ["plane", "exact"])
@pytest.mark.parametrize("name", METHODS)
def test_a_scatterer_on_a_voxel_keeps_its_amplitude(name, model):
    keys = METHODS[name] | ({} if name in ("matched", "primal_dual") else {"iterations": 30})
    result = ts.reconstruct(lone_point(model=model), name, grid=GRID, model=model, **keys)
    assert result.image.shape == GRID.shape
    assert result.status.shape == ()
    assert brightest(result.power) == AT
    assert complex(result.image[AT]) == pytest.approx(AMPLITUDE, rel=0.2 if name == "hqs" else 0.06)
    assert float(result.extras["height"][AT[1:]]) == pytest.approx(float(GRID.z[AT[0]]))


@pytest.mark.parametrize("keys", [{}, {"tune": ["weight"]}, {"weight": "auto"}], ids=str)
@pytest.mark.parametrize("name", ["point", "region", "fused_lasso"])
@pytest.mark.filterwarnings("ignore:method.tune")
def test_a_batch_of_volumes_gives_what_a_loop_gives(name, keys):
    draws = [lone_point(snr=snr, seed=snr) for snr in (0, 20)]
    keys = keys | {"grid": GRID, "iterations": 8, "dtype": "complex128"} | ({"graph": "tv"} if name[0] == "f" else {})
    batch = ts.reconstruct(ts.learning.collate(draws), name, **keys)
    for image, draw in zip(batch.image, draws, strict=True):
        assert relative_error(image, ts.reconstruct(draw, name, **keys).image) < 1e-6


def test_joint_keeps_the_ratio_of_its_channels():
    data = lone_point(snr=10)
    both = ts.PhaseHistory(torch.stack([data.samples, 0.5j * data.samples]), data.geometry, header=data.header)
    image = ts.reconstruct(both, "joint", grid=GRID).image
    assert brightest(image[0].abs()) == AT
    assert relative_error(image[1], 0.5j * image[0]) < 1e-4


@pytest.mark.parametrize("name", ["fused_lasso", "region"])
def test_total_variation_runs_along_all_three_axes(name):
    shape = (3, 4, 2)
    values = 1 + randn(*shape).abs()
    identity = ts.operators.Diagonal(torch.ones(shape), shape)
    identity.channel_axes = 0
    steps = [dense(lambda x, axis=axis: x.diff(dim=axis, append=x.narrow(axis, -1, 1)), shape) for axis in (-3, -2, -1)]
    x = cp.Variable(values.numel())
    slopes = cp.vstack([each.real.numpy() @ x for each in steps])
    variation = cp.sum(cp.abs(slopes) if name == "fused_lasso" else cp.norm(slopes, axis=0))
    cp.Problem(cp.Minimize(cp.sum_squares(x - values.flatten().numpy()) / 2 + 0.1 * variation)).solve()
    keys = {"graph": "tv", "fusion_weight": 0.1} if name == "fused_lasso" else {"region_weight": 0.1, "epsilon": 1e-9}
    keys |= {"weight": 0.0, "normalize": False, "iterations": 300, "tolerance": 1e-6}
    image = ts.reconstruct(ts.Measured(identity, values + 0j), name, **keys).image
    assert relative_error(image.real.flatten(), torch.from_numpy(x.value)) < 2e-3


@pytest.mark.parametrize("name", ["dedr", "learned", "pfa", "dictionary", "fused_lasso", "anisotropy"])
def test_a_method_for_images_says_so(name):
    with pytest.raises(ts.InputError, match="forms images, and no volumes"):
        ts.reconstruct(lone_point(), name, grid=GRID)


def test_passes_are_one_collection_and_polarizations_stay_channels():
    arcs = ts.simulation.circular_aperture(elevation=[30, 30.2, 30.4, 30.6] * 2, pulses=16, frequencies=16)
    data = lone_point(arcs)
    names = tuple(f"pass{number} {each}" for each in ("HH", "VV") for number in range(4))
    named = ts.PhaseHistory(data.samples, arcs, header=ts.Header(channels=names, wavefronts="plane"))
    joined = lone_point(ts.Geometry(arcs.frequencies, arcs.positions[:4].flatten(0, 1)))
    image, expected = (ts.reconstruct(each, "matched", grid=GRID).image for each in (named, joined))
    assert image.shape == (2, *GRID.shape)
    assert relative_error(image[1], expected) < 1e-5
    unnamed = lone_point(ts.Geometry(arcs.frequencies, arcs.positions[:4]))
    assert relative_error(ts.reconstruct(unnamed, "matched", grid=GRID).image, expected) < 1e-5


def test_the_default_grid_follows_each_axis():
    geometry = passes(8, 0.4, 1.2, 16)
    grid = ts.reconstruct(lone_point(geometry), "matched", grid={"volume": True}).grid
    assert height_resolution(geometry) == pytest.approx(1.2, rel=0.1)
    assert unambiguous_box(geometry) == pytest.approx([6.4 / 0.966, 6.4 / 0.966, 9.6], rel=0.05)
    assert grid.extent == pytest.approx(unambiguous_box(geometry), rel=0.15)
    assert grid.spacing[2] > 1.5 * grid.spacing[1]
    assert ts.reconstruct(lone_point(geometry), "matched", grid={"shape": [5, None, None]}).grid.shape[0] == 5


def test_the_limits_of_many_pulses_take_little_memory():
    assert height_resolution(passes(512, 0.4, 1.2, 256)) == pytest.approx(1.2, rel=0.1)


def test_limits_are_told():
    one_pass = lone_point(ts.simulation.circular_aperture(pulses=16, frequencies=16))
    with pytest.raises(ts.InputError, match="resolves no height"):
        ts.reconstruct(one_pass, "matched", grid={"volume": True})
    with pytest.warns(ts.ModelWarning, match="resolves no height"):
        ts.reconstruct(one_pass, "matched", grid=GRID)
    with pytest.warns(ts.ModelWarning, match="may appear twice"):
        ts.reconstruct(lone_point(), "matched", grid=ts.Grid((30, 4, 4), 0.3))
    with pytest.raises(ts.InputError, match=r"9000×9000×9000 voxels needs about .* GB"):
        ts.reconstruct(lone_point(), "matched", grid=ts.Grid((9000,) * 3, 1e-3))
    with pytest.raises(ts.InputError, match="autofocus applies to images"):
        ts.reconstruct(lone_point(), grid=GRID, autofocus=True)
    with pytest.raises(ts.InputError, match="resolves no height"):
        ts.reconstruct(ts.ComplexImage(randn(4, 4), 1.0, ts.Band()), grid=GRID)


MERGED = pytest.mark.xfail(reason="6 of 16 such pairs are separated", raises=AssertionError)


def in_phase_between_voxels(*arguments):
    return pair_in_height(*arguments, phase=0)


@pytest.mark.filterwarnings("ignore:method.tune")
@pytest.mark.parametrize(
    ("pair", "seed"),
    [
        *((pair_on_voxels, seed) for seed in range(3)),
        (in_phase_between_voxels, 0),
        *(pytest.param(in_phase_between_voxels, seed, marks=[pytest.mark.slow, MERGED]) for seed in (1, 2)),
    ],
)
def test_tuned_point_separates_what_the_matched_filter_cannot(pair, seed):
    data, grid, heights = pair(0.6, 10, seed)
    assert is_separated(ts.reconstruct(data, "point", tune=True, grid=grid), heights)
    assert not is_separated(ts.reconstruct(data, "matched", grid=grid), heights)


def test_the_phantom_from_the_command_line(real_data, cli):
    grid = "grid.shape=[29,57,57]", "grid.spacing=0.0025", "grid.center=[0,0,0.035]"
    cli("reconstruct", real_data / "volume/phantom.npz", "method=matched", *grid, "export=tiff", "output=out")
    result = arrays("out")
    layer, row, column = brightest(result["power"])
    place = result["x"][column], result["y"][row], result["z"][layer]
    assert place == pytest.approx((0.015, 0.0025, 0.0275))
    assert abs(result["image"][layer, row, column]) == pytest.approx(2.40e-4, rel=0.005)
    header, _, body = Path("out/points.ply").read_bytes().partition(b"end_header\n")
    points = np.frombuffer(body, "<f8,<f8,<f8,<f4")
    assert f"element vertex {len(points)}\n".encode() in header
    assert tuple(points[0]) == pytest.approx((*place, 20 * np.log10(2.40e-4)), rel=1e-3)
    with Image.open("out/picture.png") as picture:
        assert np.asarray(picture)[56 - row, column] == 255
    assert {"slices.png", "height.png", "height.tiff"} <= {each.name for each in Path("out").iterdir()}


def stack_of(heights, amplitudes, snr=30):
    """Each has the shape (scatterers, rows, columns)."""
    images = torch.stack([(amplitudes * torch.exp(1j * kz * heights)).sum(0) for kz in STACK_KZ])
    return images + randn(*images.shape) * images.abs().mean(0) * 10 ** (-snr / 20)


@pytest.mark.parametrize("name", ["matched", "capon", "point"])
def test_each_pixel_of_a_stack_gets_its_height_however_dark_it_is(name, cli):
    heights = torch.tensor([-9.0, 12.0]).repeat_interleave(10)[:, None].expand(1, 20, 12)
    np.save("stack.npy", stack_of(heights, randn(1, 20, 12) * torch.logspace(0, -3, 12)).numpy())
    kz = f"input.kz={list(STACK_KZ)}".replace(" ", "")
    cli("reconstruct", "stack.npy", kz, f"method={name}", "grid.spacing=1", "hidden_share=0.2", "output=out")
    found = arrays("out")["height"]
    assert np.abs(found - heights[0].numpy())[np.r_[:7, 13:20]].max() <= 1


def test_capon_is_its_formula():
    images, kz = randn(4, 3, 3), torch.tensor(STACK_KZ[:4]).double()
    stack = ts.ComplexImage(images, 1.0, ts.Band(), header=ts.Header(kz=kz))
    result = ts.reconstruct(stack, "capon", side=3, loading=0.125, dtype="complex128")
    covariance = images.flatten(1) @ images.flatten(1).mH / 9
    inverse = torch.linalg.inv(covariance + 0.125 * covariance.trace() / 4 * torch.eye(4).double())
    steering = torch.exp(1j * kz[:, None] * result.grid.z)
    assert relative_error(result.power[:, 1, 1], 1 / (steering.conj() * (inverse @ steering)).sum(0).real) < 1e-9


def test_a_stacks_gaps_and_mistakes():
    stack, grid, _ = observe_stack(16, 0, 20, 0)
    present = torch.ones(stack.samples.shape, dtype=torch.bool)
    present[2, 3, 4] = False
    result = ts.reconstruct(
        ts.ComplexImage(stack.samples, 1.0, ts.Band(), mask=present, header=stack.header), grid=grid
    )
    result.save("out")
    assert result.power.isnan().any(0).nonzero().tolist() == [[3, 4]]
    np.save("stack.npy", stack.samples.numpy())
    with pytest.raises(ts.InputError, match="3 entries but the stack has 8"):
        ts.read("stack.npy", kz=[0, 1, 2])
    assert ts.read("stack.npy", kz=list(STACK_KZ), channel=[1, 3]).header.kz == STACK_KZ[1:4:2]
    with pytest.raises(ts.InputError, match="resolves no height"):
        ts.reconstruct(ts.read("stack.npy", kz=[0.5] * 8))
    with pytest.raises(ts.InputError, match=r"input\.kz"):
        ts.reconstruct(lone_point(), "capon")


@pytest.mark.parametrize("prior", ["network", "volume_network", torch.nn.Conv3d(2, 2, 3, padding=1)], ids=str)
@pytest.mark.parametrize("observe", [observe_volume, observe_stack])
def test_gradients_reach_a_network_on_volumes(observe, prior):
    data, grid, truth = observe(16, 0, 20, 0)
    model = ts.learning.Trainable(ts.methods.Hqs(iterations=2, tolerance=None), prior=prior)
    (model(data, grid=grid).image - truth).abs().sum().backward()
    assert all(each.grad.abs().sum() > 0 for each in model.network.parameters())


@pytest.mark.slow
@pytest.mark.parametrize("data", ["volumes", "stack", "stripmap"])
def test_training_and_the_benchmark_take_each_model(data, cli):
    prior = "network" if data == "stripmap" else "volume_network"
    small = f"data={data}", "data.size=16"
    training = f"train.prior={prior} train.steps=12 train.batch_size=2 train.examples=2 method.iterations=3"
    cli("train", "method=hqs", *small, *training.split(), "output=run")
    cli("benchmark", "methods=[matched,run]", *small, "snr=[15]", "examples=2", "output=out")
    with Path("out/items.csv").open(encoding="utf-8") as file:
        matched, _, trained, _ = (float(row["error_db"]) for row in csv.DictReader(file))
    assert trained < matched - 3


@pytest.mark.parametrize("elevations", [[40], [30, 35, 40, 45]], ids=len)
def test_full_circles_have_no_alias_in_height(elevations):
    azimuth, elevation = np.meshgrid(np.radians(np.arange(0, 360, 3)), np.radians(elevations))
    looks = np.stack([np.cos(azimuth) * np.cos(elevation), np.sin(azimuth) * np.cos(elevation), np.sin(elevation)], -1)
    geometry = ts.Geometry(np.linspace(1e9, 2e9, 32), 100 * looks.reshape(-1, 3))
    data = ts.simulation.simulate(ts.simulation.Scatterers([[0, 0, 0.6]], [1]), geometry)
    result = ts.reconstruct(data, "matched", grid={"shape": [None, 12, 12]})
    assert float(result.grid.z[brightest(result.power)[0]]) == pytest.approx(0.6, abs=result.grid.spacing[2])
    assert result.power[(result.grid.z - 0.6).abs() > 0.3].max() < 0.05


def test_the_limits_are_those_around_the_grid_and_not_the_origin():
    x, y = np.meshgrid(*[np.linspace(-0.03, 0.03, 16)] * 2)
    geometry = ts.Geometry(np.linspace(77e9, 81e9, 16), np.stack([x, y, 0 * x], -1).reshape(-1, 3))
    data = ts.simulation.simulate(ts.simulation.Scatterers([[0, 0, 0.25]], [1]), geometry, model="exact")
    result = ts.reconstruct(data, "matched", grid=ts.Grid((9, 5, 5), (0.002, 0.002, 0.02), (0, 0, 0.25)))
    assert tuple(brightest(result.power)) == (4, 2, 2)


def test_an_incomplete_image_of_a_stack_is_named_and_so_is_the_order_of_files(cli):
    images, kz = observe_stack(16, 0, 20, 0)[0].samples.numpy(), f"input.kz={list(STACK_KZ)}".replace(" ", "")
    Path("in").mkdir()
    images[3, :8] = np.nan
    for index, image in enumerate(images):
        np.save(f"in/slc{index + 5}.npy", image)
    printed = cli("reconstruct", "in", kz, "method=matched", "output=out")
    assert "in this order: slc10.npy, slc11.npy, slc12.npy, slc5.npy" in printed
    assert "slc8.npy lacks 50%" in printed
    images[3] = np.nan
    np.save("dead.npy", images)
    with pytest.raises(ts.InputError, match="channel 3 lacks 100%"):
        ts.reconstruct(ts.read("dead.npy", kz=list(STACK_KZ)))


def test_training_on_ones_own_stack(cli):
    np.save("stack.npy", observe_stack(16, 0, 20, 0)[0].samples.numpy())
    keys = "method=hqs method.iterations=2 train.prior=volume_network train.steps=1 train.examples=1 train.batch_size=1"
    cli("train", "stack.npy", f"input.kz={list(STACK_KZ)}".replace(" ", ""), *keys.split(), "output=run")
    assert ts.learning.load("run").network is not None


def test_misnamed_receivers_are_told():
    data = lone_point()
    geometry = {"frequencies": data.geometry.frequencies, "positions": data.geometry.positions}
    np.savez("scan.npz", samples=data.samples, receiver=data.geometry.positions, **geometry)
    with pytest.warns(ts.ModelWarning, match="must be named 'receivers'"):
        ts.read("scan.npz")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:method.tune")
def test_tuning_does_not_merge_a_volumes_layers():
    data, grid, truth = observe_volume(16, 2, 10, 0.3)
    assert relative_error(ts.reconstruct(data, grid=grid, tune=True).image, truth) < 0.2
