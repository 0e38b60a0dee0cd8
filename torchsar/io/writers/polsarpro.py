"""A covariance map of polarizations as a folder in PolSARpro's layout: T3, or C2."""

from itertools import combinations_with_replacement
from pathlib import Path

from torchsar.products.polarimetry import Polarimetry
from torchsar.products.view import ResultView

_HEADER = """ENVI
samples = {columns}
lines = {rows}
bands = 1
header offset = 0
file type = ENVI Standard
data type = 4
interleave = bsq
byte order = 0
band names = {{{name}}}
"""


def write_polsarpro(result: ResultView, folder: Path) -> None:
    """In the intensity units of the input, with the rows in its order. A missing pixel is zero."""
    if result.covariance is None or (polarimetry := Polarimetry.of(result.channel_names)) is None:
        return
    letter, size = ("T", 3) if polarimetry.mode == "full" else ("C", 2)
    (folder := folder / f"{letter}{size}").mkdir()
    rows, columns = result.grid.shape
    entries = {"Nrow": rows, "Ncol": columns, "PolarCase": "monostatic", "PolarType": polarimetry.mode}
    (folder / "config.txt").write_text("---------\n".join(f"{key}\n{value}\n" for key, value in entries.items()))
    for strip in result.strips():
        matrices = polarimetry.matrices(result.rows_of(result.covariance, strip).detach().cpu())
        for first, second in combinations_with_replacement(range(size), 2):
            entry = (matrices[first, second] * result.intensity_factor).nan_to_num().numpy()
            for suffix, part in (
                {"": entry.real} if first == second else {"_real": entry.real, "_imag": entry.imag}
            ).items():
                name = f"{letter}{first + 1}{second + 1}{suffix}.bin"
                with (folder / name).open("ab") as file:
                    file.write(part.astype("<f4").tobytes())
                (folder / f"{name}.hdr").write_text(_HEADER.format(rows=rows, columns=columns, name=name))
