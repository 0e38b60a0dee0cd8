import csv
from pathlib import Path

from tests.helpers import point_data, save_npz


def test_compare_tabulates_every_method_that_applies(cli):
    cli("compare", save_npz("in.npz", point_data(snr=10)), "grid.shape=24", "grid.spacing=0.25", "output=out")
    rows = {row["method"]: row for row in csv.DictReader(Path("out/table.csv").read_text().splitlines())}
    assert list(rows) == ["matched", "pfa", "point", "region", "dictionary", "fused_lasso", "dedr"]
    for column in ("hidden error (dB)", "lobe x (m)", "sidelobe energy (dB)"):
        assert float(rows["point"][column]) < float(rows["matched"][column])
