"""The tables that some methods add to their output."""

from typing import Any

from torchsar.geometry import typical_step
from torchsar.output.result import Result

_LIT = 0.1  # a scatterer counts as seen where its response is above this share of its peak
_POINT_COLUMNS = ("x_m", "y_m", "z_m", "amplitude", "relative_phase_rad")


def tables(result: Result) -> dict[str, list[dict[str, Any]]]:
    """Rows to store as CSV, by file name."""
    if "responses" in result.extras:
        return {"scatterers": _scatterers(result)}
    if "points" in result.extras:
        return {"points": [dict(zip(_POINT_COLUMNS, row, strict=True)) for row in result.extras["points"].tolist()]}
    return {}


def _scatterers(result: Result) -> list[dict[str, Any]]:
    locations, azimuth = result.extras["locations"], result.extras["azimuth"]
    responses = result.extras["responses"].detach().cpu().reshape(-1, len(locations), len(azimuth))
    rows = []
    for channel, magnitudes in enumerate(responses.abs().double()):
        for number, ((x, y), magnitude) in enumerate(zip(locations.tolist(), magnitudes, strict=True), 1):
            lit = magnitude * (magnitude > _LIT * magnitude.max())
            row = {"scatterer": number, "x_m": x, "y_m": y} | ({"channel": channel} if len(responses) > 1 else {})
            row["center_deg"] = float(lit @ azimuth / lit.sum())
            row["persistence_deg"] = float(lit.count_nonzero() * typical_step(azimuth))
            rows.append(row | {"amplitude": float(magnitude.max())})
    return rows
