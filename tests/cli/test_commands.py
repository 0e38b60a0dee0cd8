import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

import torchsar as ts
from tests.helpers import point_data, save_npz
from torchsar.methods.registry import METHODS

SMALL = ("grid.shape=[16,20]", "grid.spacing=0.25")


@pytest.fixture
def scene(tmp_path):
    return save_npz(tmp_path / "scène, [a]=1 ${b}.npz", point_data(snr=20))


def image_in(folder):
    with np.load(Path(folder, "result.npz")) as result:
        return result["image"]


@pytest.mark.slow
def test_help_shows_examples_without_loading_torch():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "torchsar", "--help"], capture_output=True, text=True
    )
    assert "torchsar reconstruct gotcha/" in done.stdout
    assert all(name in done.stdout for name in METHODS)
    assert not any(line.split()[-1] == "torch" for line in done.stderr.splitlines())


def test_demo_finds_its_brightest_point(cli):
    cli("demo")
    (folder,) = Path("outputs").iterdir()
    with np.load(folder / "result.npz") as result:
        row, column = np.unravel_index(result["power"].argmax(), result["power"].shape)
        assert (result["x"][column], result["y"][row]) == pytest.approx((-8.13, 7.42), abs=0.25)


def test_reconstruct_writes_what_python_returns(cli, scene):
    cli("reconstruct", scene, *SMALL, "output=my résultat, 1")
    folder = Path("my résultat, 1")
    assert sorted(file.name for file in folder.iterdir()) == [
        "config.yaml",
        "picture.png",
        "preview.png",
        "quicklook.png",
        "report.json",
        "result.npz",
    ]
    with np.load(folder / "result.npz") as result:
        assert set(result) == {"image", "power", "x", "y", "format_version"}
    np.testing.assert_allclose(image_in(folder), ts.reconstruct(ts.read(scene), grid=ts.Grid((16, 20), 0.25)).image)
    assert json.loads((folder / "report.json").read_text())["converged"] is True


def test_the_stored_config_repeats_the_run_and_takes_overrides(cli, scene):
    cli("reconstruct", scene, *SMALL, "method=region", "method.p=0.9", "output=first")
    cli("reconstruct", "--config", "first/config.yaml", "output=again")
    np.testing.assert_allclose(image_in("again"), image_in("first"))
    cli("reconstruct", "--config", "first", "method=matched", "output=other")
    assert image_in("other").shape == (16, 20)


@pytest.mark.parametrize("name", METHODS)
def test_python_and_the_command_line_share_their_defaults(cli, name):
    keys = yaml.safe_load(cli("reconstruct", f"method={name}", "--cfg"))["method"]
    assert keys.pop("name") == name
    assert METHODS[name].parse(keys) == METHODS[name]()


def test_a_sweep_writes_a_folder_per_run_and_survives_a_bad_one(cli, scene):
    assert "1 of the" in cli("reconstruct", scene, "-m", "method.p=1,7,0.5", *SMALL, "output=a b", fails=True)
    assert not np.allclose(image_in("a b/0"), image_in("a b/2"))
    assert "already holds" in cli("reconstruct", scene, "-m", "method.p=1", "output=a b", fails=True)


def test_an_earlier_result_is_replaced_only_on_request(cli, scene):
    cli("reconstruct", scene, *SMALL, "method=matched", "output=.")
    first = image_in(".")
    assert "overwrite=true" in cli("reconstruct", scene, *SMALL, "output=.", fails=True)
    np.testing.assert_array_equal(image_in("."), first)
    cli("reconstruct", scene, *SMALL, "output=.", "overwrite=true")
    assert not np.allclose(image_in("."), first)
    assert scene.exists()


def test_a_failed_write_leaves_nothing(cli, scene, monkeypatch):
    def fail(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr("matplotlib.backends.backend_agg.FigureCanvasAgg.print_png", fail)
    assert "No space" in cli("reconstruct", scene, *SMALL, "output=out", fails=True)
    assert list(scene.parent.iterdir()) == [scene]


def test_warnings_are_shown_and_reported(cli, scene):
    assert "warning: the grid spans" in cli("reconstruct", scene, "method=matched", "grid.shape=128", "output=out")
    assert "twice" in json.loads(Path("out/report.json").read_text())["warnings"][0]


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("nowhere.mat", "nowhere.mat: no such file"),
        ("method=pont", "did you mean 'point'"),
        ("method.wieght=1", "did you mean 'method.weight'"),
        ("weight=auto", "write method.weight"),
        ("+method.colour=1", "unknown key 'method.colour'"),
        ("+colour=1", "unknown key 'colour'"),
        ("method.p=3", "p must be a number above 0 and at most 2"),
        ("method.weight=-1", "weight must be a number at least 0"),
        ("method.weight=much", "weight must be a number"),
        ("method.weight=1,2", "add -m"),
        ("method.iterations=few", "method.iterations='few'"),
        ("method.normalize=false", "give it as a number"),
        ("grid.shape=[200000,200000]", "GB of memory"),
        ("grid.shape=[4,", "cannot parse"),
        ("grid.spacing=0", "grid.spacing must be positive"),
        ("subapertures.width=0.01", "has no pulses"),
        ("subapertures.width=-5", "subapertures.width=-5"),
        ("frequency_fraction=1.5", "frequency_fraction must be"),
        ("input.channel=VV", "unknown channel 'VV'"),
        ("device=gpu", "device 'gpu' is not available"),
        ("dtype=float16", "unknown dtype"),
        ("seed=${nothing}", "bad config"),
    ],
)
def test_bad_input_gets_one_line_and_no_output(cli, scene, word, message):
    assert message in cli("reconstruct", scene, word, "output=out", fails=True)
    assert not Path("out").exists()


def test_info(cli, scene):
    printed = cli("info", scene)
    assert "32 pulses × 32 frequencies" in printed
    assert "30.00°" in printed


def test_tables_may_have_any_path(cli, scene):
    Path("lieux [é] (1), b.csv").write_text("x,y\n1,-0.5\n")
    Path("arêtes [2].csv").write_text("0,1\n1,2\n")
    cli("reconstruct", scene, "method=anisotropy", "method.locations=lieux [é] (1), b.csv", "output=first")
    cli("reconstruct", "--config", "first", "output=again")
    cli("reconstruct", scene, *SMALL, "method=fused_lasso", "method.edges=arêtes [2].csv", "method.iterations=2")
    assert "cannot read the table" in cli(
        "reconstruct", scene, "method=anisotropy", "method.locations=où [1].csv", fails=True
    )


def test_a_launcher_that_cannot_run_says_why(cli, scene, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert "sbatch" in cli("reconstruct", scene, "-m", "hydra/launcher=submitit_slurm", "seed=1,2", fails=True)
    assert "[sweeps]" in cli("reconstruct", scene, "-m", "hydra/launcher=joblib_not_installed", "seed=1,2", fails=True)
