import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import torchsar as ts
from tests.helpers import point_data, randn, relative_error, save_npz
from torchsar.cli import main
from torchsar.io.inputs import separate_inputs


def power_in(folder):
    with np.load(Path(folder, "result.npz")) as result:
        return result["power"]


def torchrun(*words):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--rdzv-backend=c10d"]
    command = [*launcher, "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1", "-m", "torchsar", *words]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    return subprocess.run(command, timeout=200, env=environment, capture_output=True, text=True)


@pytest.fixture
def downloads(cli):
    Path("in/more").mkdir(parents=True)
    np.save("in/a.npy", randn(40, 50).numpy())
    np.save("in/more/b.npy", randn(30, 20).numpy())
    save_npz("in/c.npz", point_data(snr=10))
    Path("in/README.txt").write_text("not radar")
    return Path("in")


def test_one_input_fills_the_folder_with_what_python_returns(cli, downloads):
    cli("enhance", "in/a.npy", "output=out")
    assert relative_error(power_in("out"), ts.reconstruct(ts.read("in/a.npy"), "learned").power) < 1e-5
    assert "already done" in cli("enhance", "in/a.npy", "output=out")
    assert "overwrite=true" in cli("enhance", "in/c.npz", "output=out", fails=True)
    cli("enhance", "--config", "out", "output=again")
    assert relative_error(power_in("again"), power_in("out")) < 1e-5


def test_it_goes_on_past_bad_files_lists_them_and_skips_what_is_done(cli, downloads, capsys):
    Path("in/b.mat").write_bytes(b"MATLAB 5.0 cut short")
    Path("in/empty.tif").touch()
    assert main(["enhance", "in", "gone.nitf", "output=in/out"]) == 1
    listed = capsys.readouterr().err.partition("error: 3 of the 6 inputs failed:")[2]
    assert all(name in listed for name in ("b.mat", "empty.tif: the file is empty", "gone.nitf: no such file"))
    assert {file.parent.name for file in Path("in/out").glob("*/picture.png")} == {"a", "b.npy", "c"}

    Path("in/empty.tif").unlink()
    Path("in/b.mat").unlink()
    np.save("in/b.npy", randn(20, 20).numpy())
    Path("in/out/c/result.npz").unlink()
    assert main(["enhance", "in", "output=in/out"]) == 1  # the damaged result is not replaced unasked
    printed = capsys.readouterr()
    assert "2 enhanced, 1 already done, 1 failed" in printed.out
    assert "overwrite=true" in printed.err


def test_a_changed_file_or_setting_is_not_taken_for_done(cli, downloads):
    cli("enhance", "in/a.npy", "output=out")
    for key in ("method.loading=0.1", "db_range=30", "export=mat"):
        assert "already holds" in cli("enhance", "in/a.npy", key, "output=out", fails=True)
    np.save("in/a.npy", randn(41, 50).numpy())
    assert "already holds" in cli("enhance", "in/a.npy", "output=out", fails=True)


def test_a_bad_key_is_one_error(cli, downloads):
    assert "did you mean" in cli("enhance", "in", "method.loadin=1", fails=True)
    assert "input.rows" in cli("enhance", "in", "input.rows=7", fails=True)


def test_inputs_get_distinct_names_and_an_aperture_stays_whole(tmp_path):
    names = ["x/a.npy", "y/a.npy", "y/A.tif", "T72.015", "T72.016"]
    names += [f"g/data_pass1_az00{n}_{pol}.mat" for n in (1, 2) for pol in ("HH", "VV")]
    for name in names:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    found = {each.name: len(each.files) for each in separate_inputs([tmp_path, tmp_path / "x" / "a.npy"])}
    singles = dict.fromkeys(["x_a.npy", "y_a.npy", "A.tif", "T72.015", "T72.016"], 1)
    assert found == singles | {"data_pass1_HH": 2, "data_pass1_VV": 2}


@pytest.mark.slow
def test_processes_share_the_files(cli, downloads):
    Path("in/bad.npy").write_bytes(b"\x93NUMPY")
    done = torchrun("enhance", "in", "output=out")
    assert done.returncode
    assert "3 enhanced, 0 already done, 1 failed" in done.stdout
    assert done.stdout.count("learned: ") == 3
    assert "bad.npy" in done.stderr


@pytest.mark.slow
def test_processes_share_the_tiles_of_one_scene(cli):
    np.save("a.npy", randn(150, 100).numpy())
    words = ["enhance", "a.npy", "tiles.size=80", "tiles.overlap=16"]
    cli(*words, "output=one")
    assert torchrun(*words, "output=two").returncode == 0
    assert relative_error(power_in("two"), power_in("one")) < 1e-4
    assert sorted(file.name for file in Path().iterdir()) == ["a.npy", "one", "two"]


def test_point_says_when_it_would_erase_the_scene(cli):
    np.save("grass.npy", randn(64, 64).numpy())
    assert "torchsar enhance" in cli("reconstruct", "grass.npy", "output=out")
    assert any("clutter" in each for each in json.loads(Path("out/report.json").read_text())["warnings"])
    assert "torchsar enhance" not in cli("reconstruct", save_npz("points.npz", point_data(snr=10)))


def test_the_terrain_demo_loses_its_speckle(cli):
    cli("demo", "scene=terrain", "scene.size=96", "method=learned", "output=out")
    assert np.median(np.abs(np.diff(np.log(power_in("out"))))) < 0.1


def test_a_changed_header_is_no_finished_input(cli):
    randn(32, 48).numpy().astype("c8").tofile("a.slc")
    Path("a.slc.rsc").write_text("WIDTH 48\nFILE_LENGTH 32\n")
    cli("enhance", "a.slc", "output=out")
    Path("a.slc.rsc").write_text("WIDTH 32\nFILE_LENGTH 48\n\n")
    assert main(["enhance", "a.slc", "output=out"]) == 1


@pytest.mark.parametrize(
    ("level", "keys", "cause"),
    [(0, [], "all zero"), (1, ["method=point", "method.p=1", "method.weight=2"], "is empty")],
)
def test_a_black_picture_comes_with_its_cause(cli, level, keys, cause):
    np.save("dark.npy", level * randn(32, 32).numpy())
    assert cause in cli("enhance", "dark.npy", "input.spacing=1", *keys)
