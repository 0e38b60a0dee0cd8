"""A resumed run is the same run; nothing is lost, and nothing is left."""

import os
import resource
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import rasterio

import torchsar as ts
from tests.helpers import randn
from tests.io.files import banded, write_raster
from torchsar.cli.folders import new_folder
from torchsar.io.writers.scratch import owned_name
from torchsar.methods.point import Point

BANDS = [ts.Band(0.8, window="hamming")] * 2
IMAGE = banded((40, 60), BANDS, scene=randn(40, 60).numpy() ** 9)
TILED = ("reconstruct", "a.npy", "tiles.size=28", "tiles.overlap=4", "method.iterations=3")
TRAIN = (
    "train",
    "a.npy",
    "train.steps=1",
    "train.batch_size=1",
    "train.examples=1",
    "method.iterations=1",
    "output=run",
)


@pytest.fixture(autouse=True)
def scene(cli):
    np.save("a.npy", IMAGE)


@pytest.fixture
def at_the_fourth_tile(monkeypatch):
    """Calls a function there, and counts the solves."""

    def install(act):
        solve, calls = Point.solve, []
        monkeypatch.setattr(Point, "solve", lambda *args: (calls.append(1), len(calls) == 4 and act(), solve(*args))[2])
        return calls

    return install


def replace_keeping_its_time(path, array):
    status = Path(path).stat()
    np.save(path, array)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def listed():
    return sorted(file.name for file in Path().iterdir())


def scratch():
    return next(Path().glob(".out.tiles-*"))


def overwrite_a_pixel():
    np.load(scratch() / "image.npy", mmap_mode="r+")[0, 0] = 5


DAMAGE = {
    "none": (lambda: None, 3),
    "maps deleted": (lambda: [file.unlink() for file in scratch().glob("*.npy")], 6),
    "map cut short": (lambda: os.truncate(scratch() / "power.npy", 1000), 6),
    "pixel changed": (overwrite_a_pixel, 4),
    "record cut short": (lambda: os.truncate(scratch() / "tile-0000001.npz", 300), 4),
    "input replaced": (lambda: replace_keeping_its_time("a.npy", IMAGE[::-1]), 6),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_resuming_solves_again_what_cannot_be_trusted(cli, at_the_fourth_tile, damage):
    calls, (act, solves) = at_the_fourth_tile(lambda: 1 / 0), DAMAGE[damage]
    with pytest.raises(ZeroDivisionError):
        cli(*TILED, "output=out")
    act()
    cli(*TILED, "output=out")
    assert len(calls) - 4 <= solves
    cli(*TILED, "output=fresh")
    with np.load("out/result.npz") as resumed, np.load("fresh/result.npz") as fresh:
        assert all(np.array_equal(resumed[name], fresh[name]) for name in ("image", "power"))
    assert listed() == ["a.npy", "fresh", "out"]


@pytest.mark.parametrize(
    ("damage", "message"), [("input replaced", "a.npy was changed or replaced"), ("maps deleted", "during the run")]
)
def test_a_change_during_a_run_ends_it(cli, at_the_fourth_tile, damage, message):
    at_the_fourth_tile(DAMAGE[damage][0])
    assert message in cli(*TILED, "output=out", fails=True)
    assert not Path("out").exists()


def test_a_scratch_folder_is_not_resumed_with_other_weights_or_another_seed():
    model, keys = ts.learning.Trainable("point"), {"tiles": {"size": 28, "overlap": 4}, "scratch": "tiles"}
    model.requires_grad_(False)(ts.read("a.npy"), **keys)
    with pytest.raises(ts.InputError, match="not this run's tiles"):
        model(ts.read("a.npy"), seed=1, **keys)
    next(model.parameters()).add_(0.1)
    with pytest.raises(ts.InputError, match="not this run's tiles"):
        model(ts.read("a.npy"), **keys)


def test_old_tiles_go_once_their_output_is_written_and_others_are_named(cli, at_the_fourth_tile):
    for words in (["output=out"], []):
        at_the_fourth_tile(lambda: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            cli(*TILED, *words)
    cli("reconstruct", "a.npy", "method=matched", "output=out")
    assert not list(Path().glob(".*"))
    assert "holds the tiles of a run that did not finish" in cli("reconstruct", "a.npy", "method=matched")
    np.save("a.npy", IMAGE[1:])
    cli("reconstruct", "a.npy", "method=matched")
    assert not list(Path("outputs").glob(".*"))


@pytest.mark.slow
def test_training_keeps_its_checkpoint_and_does_not_resume_on_other_data(cli):
    cli(*TRAIN)
    checkpoint = Path("run/checkpoint.safetensors").read_bytes()
    assert "true" in cli(*TRAIN, "overwrite=true", "train.loss=complex", fails=True)
    assert Path("run/checkpoint.safetensors").read_bytes() == checkpoint
    for file in Path("run").iterdir():
        file.name.startswith("checkpoint") or file.unlink()
    replace_keeping_its_time("a.npy", IMAGE[::-1])
    assert "input files have changed" in cli(*TRAIN, fails=True)
    np.save("a.npy", IMAGE)
    assert "resuming" in cli(*TRAIN)


def test_two_runs_in_one_second_get_a_folder_each():
    with new_folder() as first, new_folder() as second, new_folder() as third:
        assert len({first, second, third}) == 3
    assert not Path("outputs").exists()


def test_what_a_killed_run_left_is_cleared_up_but_not_a_live_ones(cli):
    with subprocess.Popen([sys.executable, "-c", ""]) as ended:
        pass
    live = Path(owned_name())
    for name in (live.name, live.name.replace(f"-{os.getpid()}-", f"-{ended.pid}-"), ".partial-0123abcd"):
        Path(name).mkdir()
    os.utime(".partial-0123abcd", (0, 0))
    cli("reconstruct", "a.npy", "method=matched", "output=out")
    assert list(Path().glob(".*")) == [live]


@contextmanager
def files_of_at_most(size):
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def test_a_failed_write_names_its_file():
    result = ts.reconstruct(ts.read("a.npy"), "matched")
    with pytest.raises(OSError, match=r"File too large: 'out/result\.npz'"), files_of_at_most(10_000):
        result.save("out")
    assert listed() == ["a.npy"]


def test_names_of_250_letters(cli):
    Path("in").mkdir()
    np.save(f"in/{'a' * 250}.npy", IMAGE)
    write_raster(f"in/{'a' * 250}.tif", IMAGE, crs="EPSG:32631", transform=rasterio.Affine(2, 0, 5e5, 0, -2, 0))
    np.save(f"in/{'é' * 125}.npy", IMAGE)
    assert "3 enhanced" in cli("enhance", "in", "method=matched", "tiles.size=28", "tiles.overlap=4", "output=out")


def test_a_sweeps_folder_is_taken_as_it_is_written(cli):
    cli("reconstruct", "a.npy", "method=matched", "-m", "seed=1,2", "output=a${seed}${b}")
    assert listed() == ["a${seed}${b}", "a.npy"]
    assert Path("a${seed}${b}/1/result.npz").exists()


@pytest.mark.parametrize("failure", [ValueError("numpy.dtype size changed"), ImportError("libhdf5")])
def test_a_library_that_does_not_load_is_not_the_files_fault(cli, monkeypatch, failure):
    Path("h5py.py").write_text(f"raise {failure!r}")
    Path("a.h5").write_bytes(b"\x89HDF\r\n\x1a\n" + randn(9).numpy().tobytes())
    monkeypatch.syspath_prepend(".")
    monkeypatch.delitem(sys.modules, "h5py", raising=False)
    printed = cli("info", "a.h5", fails=True)
    assert "h5py, which is installed but does not load" in printed
    assert "damaged" not in printed
