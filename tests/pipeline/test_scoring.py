import csv
from pathlib import Path

import pytest

from tests.helpers import point_data, save_npz


@pytest.mark.slow
def test_compare_tabulates_every_method_that_applies(cli):
    cli("compare", save_npz("in.npz", point_data(snr=10)), "grid.shape=24", "grid.spacing=0.25", "output=out")
    rows = {row["method"]: row for row in csv.DictReader(Path("out/table.csv").read_text().splitlines())}
    assert list(rows) == ["matched", "pfa", "point", "region", "dictionary", "fused_lasso", "dedr", "learned"]
    for column in ("hidden error (dB)", "lobe x (m)", "sidelobe energy (dB)"):
        assert float(rows["point"][column]) < float(rows["matched"][column])


def compared(cli, *words):
    printed = cli("compare", *words, "output=out")
    return printed, list(csv.DictReader(Path("out/table.csv").read_text().splitlines()))


def test_on_a_tank_the_split_look_names_the_winner_and_sidelobes_are_left_out(cli, real_data):
    printed, rows = compared(cli, real_data / "mstar/T72_HB03787.015", "methods=[matched,point,learned]")
    assert "winner: learned" in printed
    assert "left out: sidelobes, since the brightest point has neighbours" in printed
    assert "sidelobe energy (dB)" not in rows[0]
    assert float(rows[2]["split-look gain"]) > 0 > float(rows[0]["split-look gain"])
    assert Path("out/picture.png").read_bytes() == Path("out/picture-learned.png").read_bytes()


def test_hidden_pulses_are_left_out_when_the_grid_is_a_part_of_the_scene(cli, real_data):
    printed, rows = compared(cli, real_data / "gotcha", "grid.shape=384", "grid.spacing=0.25", "methods=[matched]")
    assert "beyond the grid" in printed
    assert "hidden error (dB)" not in rows[0]
    assert float(rows[0]["sidelobe energy (dB)"]) < 0


def test_the_matched_filter_predicts_hidden_pulses_however_fine_its_grid(cli):
    _, rows = compared(cli, save_npz("in.npz", point_data()), "grid.spacing=0.1", "methods=[matched]")
    assert float(rows[0]["hidden error (dB)"]) < 0.1
