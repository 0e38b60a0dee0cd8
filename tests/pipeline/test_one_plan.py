"""Every command runs the plan that `reconstruct` runs, and no product is lost on its way."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import torchsar as ts
from tests.helpers import point_data, randn, relative_error, save_npz
from tests.solvers.test_joint import POSTER
from torchsar.pipeline.scoring import Scorer, hidden_error
from torchsar.pipeline.settings import PlanSettings

GAINS = 0.2 + torch.sin(torch.pi * (torch.arange(96) + 0.5) / 96).double() ** 2
GRID, GRID_KEYS = ts.Grid(16, 0.25), ("grid.shape=16", "grid.spacing=0.25")


def needing(correction):
    """A point in the grid, under an uneven band or beside a bright one just outside."""
    if correction == "margin":
        return point_data([[0.5, -0.25], [2.6, 0.3]], [1j, 10], snr=30, pulses=48, frequencies=48)
    data = point_data([[0.5, -0.25]], snr=3, pulses=48, frequencies=96)
    return ts.PhaseHistory(data.samples * GAINS, data.geometry)


each_correction = pytest.mark.parametrize(("correction", "gain_db"), [("margin", 3), ("equalize", 0.002)])


@each_correction
@pytest.mark.filterwarnings("ignore::torchsar.ModelWarning")
@pytest.mark.slow
def test_hidden_share_and_compare_score_the_corrected_picture(cli, monkeypatch, correction, gain_db):
    file, errors, scored = save_npz("in.npz", needing(correction)), {}, []
    monkeypatch.setattr(Scorer, "score", lambda _, plan, power: scored.append((hidden_error(plan, 0.2), power)) or {})
    for is_on in (True, False):
        words = file, *GRID_KEYS, f"{correction}={is_on}", "overwrite=true"
        cli("reconstruct", *words, "hidden_share=0.2", "output=one")
        errors[is_on] = json.loads(Path("one/report.json").read_text())["hidden error (dB)"]
        cli("compare", *words, "methods=[point]", "output=all")
        error, power = scored.pop()
        assert error == pytest.approx(errors[is_on], abs=1e-4)
        with np.load("one/result.npz") as result:
            assert relative_error(power, result["power"]) < 1e-5
    assert errors[True] < errors[False] - gain_db


@each_correction
def test_training_scores_the_picture_that_reconstruct_gives(correction, gain_db):
    data, truth, losses = needing(correction), torch.zeros(16, 16, dtype=torch.complex64), {}
    truth[7, 10] = 1j if correction == "margin" else 2j * GAINS.mean()
    for is_on in (True, False):
        model, keys = ts.learning.Trainable(ts.methods.Point(iterations=4)), {"grid": GRID, correction: is_on}
        error = (model(data, **keys).image.detach() - truth).norm() / truth.norm()
        losses[is_on] = ts.learning.fit(model, [(data, truth)], steps=1, batch_size=1, examples=1, **keys)[0]
        assert losses[is_on]["validation (dB)"] == pytest.approx(20 * error.log10().item(), abs=0.01)
    assert losses[True]["validation (dB)"] < losses[False]["validation (dB)"] - gain_db


@pytest.mark.parametrize("command", ["reconstruct", "enhance", "demo", "compare", "train", "evaluate"])
def test_a_key_of_the_plan_is_a_key_of_every_command(cli, command):
    printed = "\n" + cli(command, "--cfg")
    assert [key for key in PlanSettings.model_fields if f"\n{key}:" not in printed] == []


@pytest.mark.parametrize("keys", [{"margin": "no"}, {"equalize": "false"}, {"autofocus": "no"}, {"normalize": "maybe"}])
def test_a_word_is_not_taken_for_true(keys):
    with pytest.raises(ts.InputError, match=next(iter(keys))):
        ts.reconstruct(point_data(), **keys)


def test_on_the_command_line_no_means_false(cli):
    for word in ("no", "false"):
        cli("reconstruct", save_npz("in.npz", needing("margin")), *GRID_KEYS, f"margin={word}", f"output={word}")
    assert Path("no/picture.png").read_bytes() == Path("false/picture.png").read_bytes()


def test_tiles_keep_the_points_of_joint_and_list_one_on_a_seam_once():
    places = [[-0.8, -0.3, 0.0], [-0.32, 0.31, 0.0], [0.44, 0.1, 0.4], [0.61, -0.37, -0.5]]  # x = −0.32 is a seam
    data, grid = point_data(places, [1, 0.9j, -0.8, 0.7], **POSTER), ts.Grid((48, 40), (0.08, 0.025))
    whole, tiled = (
        ts.reconstruct(data, "joint", grid=grid, tiles=tiles).extras for tiles in (None, {"size": 40, "overlap": 12})
    )
    assert tiled["height_ambiguity"].item() == pytest.approx(whole["height_ambiguity"].item(), rel=1e-3)
    assert len(tiled["points"]) == len(places)
    assert torch.cdist(torch.tensor(places).double(), tiled["points"][:, :3]).amin(1).max() < 0.04


@pytest.mark.parametrize("keys", [{}, {"tiles": {"size": 40, "overlap": 8}}, {"region_of_interest": False}])
def test_the_noise_of_dedr_is_that_of_the_sources_samples_however_they_were_narrowed(keys):
    geometry = ts.simulation.circular_aperture(pulses=384, frequencies=384)
    data = ts.PhaseHistory(3 * randn(384, 384), geometry)
    result = ts.reconstruct(data, "dedr", grid=ts.Grid(48, 0.25), noise=9.0, iterations=1, **keys)
    assert result.extras["noise"].item() == pytest.approx(9.0, rel=1e-3)
    assert result.power.median() < 0.3 * result.matched_power.mean() / result.intensity_factor


@pytest.mark.parametrize(
    "metadata", [{"path": "mine.npy"}, {"units": "m"}, {"place": "Rome", "channels": 3, "axes": 0}]
)
def test_metadata_are_only_printed(tmp_path, metadata):
    for name, each in (("plain", None), ("noted", metadata)):
        result = ts.reconstruct(ts.ComplexImage(randn(12, 12), 0.5, ts.Band(), metadata=each), "matched")
        with pytest.warns(ts.ModelWarning, match="no place"):
            result.save(tmp_path / name, export="tiff")
        assert "0.5×0.5 m" in result.summary()
    assert json.loads((tmp_path / "noted/report.json").read_text())["source"] == metadata
    for file in ("preview.png", "power.tiff"):
        assert (tmp_path / "plain" / file).read_bytes() == (tmp_path / "noted" / file).read_bytes()


def test_a_channel_of_plane_waves_is_imaged_as_plane_waves():
    data, grid = point_data([[3.0, -3.0]], elevation=[30, 31], distance=30.0), ts.Grid(32, 0.25)
    together = ts.reconstruct(data, "matched", grid=grid, model="exact").image
    for part in (data.channels()[1], data.select(torch.arange(32)).channels()[1]):
        torch.testing.assert_close(ts.reconstruct(part, "matched", grid=grid, model="exact").image, together[1])
    assert together.abs().max() == pytest.approx(2, rel=1e-3)
