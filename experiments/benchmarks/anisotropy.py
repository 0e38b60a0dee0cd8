"""How the time and the memory of the two anisotropy solvers grow with the number of angles."""

import time
from collections.abc import Iterator

import torchsar as ts
from torchsar.simulation import circular_aperture, simulate
from torchsar.simulation.anisotropic import anisotropic_scene

from .harness import Row, duration, run_apart


def solve(solver: str, count: int, angles: int, pulse: str) -> None:
    """Print the seconds and the error of one solve."""
    scene, _ = anisotropic_scene(count, angles, 0, pulse)
    data = simulate(scene, circular_aperture(azimuth=(0, 110), pulses=angles, frequencies=32), snr=30)
    operator = ts.operators.AspectResponses(data.geometry, scene.locations[:, :2])
    started = time.perf_counter()
    method = ts.methods.Anisotropy.parse({"solver": solver, "pulse": pulse})
    responses = method.solver_for(operator, data.samples)(operator, data.samples).image
    print(time.perf_counter() - started, ts.metrics.error_db(responses, scene.amplitudes[..., 0]))


def _measure(*arguments: object) -> tuple[float, str]:
    (seconds, error), gigabytes = run_apart(f"from {__name__} import solve; solve{arguments!r}")
    return seconds, f"{duration(seconds)}, {gigabytes:.2f} GB, error {error:.0f} dB"


def run() -> Iterator[Row]:
    for angles in (150, 500, 1541):
        (search, ours), (full, theirs) = (
            _measure(each, 2, angles, "rectangular") for each in ("search", "quasi_newton")
        )
        yield Row(
            f"graph search, P = 2, N = {angles}", ours, f"{theirs}, quasi-Newton", f"{full / search:.1f}× as fast"
        )
    yield Row("graph search, P = 7, N = 1541, raised triangles", _measure("search", 7, 1541, "raised_triangle")[1])
