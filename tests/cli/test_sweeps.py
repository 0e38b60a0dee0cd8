import csv
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import point_data, save_npz

SWEEPS = {
    "joblib": ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "method.weight=0.01,-1"],
    "submitit": ["hydra/launcher=submitit_local", "method.weight=0.01,-1"],
    "optuna": [
        *("hydra/sweeper=optuna", "hydra.sweeper.n_trials=4", "hydra.sweeper.n_jobs=1", "hydra.sweeper.sampler.seed=1"),
        *("method.weight=choice(0.01,-1)", "hidden_share=0.2"),
    ],
}


@pytest.mark.parametrize("name", SWEEPS)
@pytest.mark.slow
def test_a_sweep_ends_in_one_table_and_outlives_a_failed_run(tmp_path, name):
    scene = save_npz(tmp_path / "in.npz", point_data(snr=20))
    command = [sys.executable, "-m", "torchsar", "reconstruct", scene, "-m", *SWEEPS[name], "output=out"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=200)
    assert "runs failed" in done.stderr, done.stderr
    rows = list(csv.DictReader(Path(tmp_path, "out/sweep.csv").read_text().splitlines()))
    assert {(row["method.weight"], bool(row["error"])) for row in rows} == {("0.01", False), ("-1", True)}
    assert all(float(row["residual (dB)"]) < -10 for row in rows if not row["error"])
    assert Path(tmp_path, "out/sweep.png").exists()
