"""The range of the precision, and the memory that there is."""

import resource
import subprocess
import sys

import numpy as np
import psutil
import pytest
import torch

import torchsar as ts
from tests.helpers import point_data, randn, relative_error
from torchsar.core import memory
from torchsar.io.migrations import migrated_config
from torchsar.methods.registry import make_method
from torchsar.pipeline import tiles
from torchsar.pipeline.settings import PlanSettings
from torchsar.simulation import circular_aperture

PULSES, IMAGE = point_data(snr=20), ts.ComplexImage(randn(24, 24), 1.0, ts.Band(0.8))


@pytest.mark.parametrize("scale", [1e-30, 1e30])
@pytest.mark.parametrize("method", ["matched", "point", "learned"])
def test_any_scale_gives_the_same_picture(tmp_path, scale, method):
    for data, scaled, keys in (
        (IMAGE, ts.ComplexImage(IMAGE.samples * scale, 1.0, IMAGE.bands), {}),
        (PULSES, ts.PhaseHistory(PULSES.samples * scale, PULSES.geometry), {"grid": ts.Grid(24, 0.12)}),
    ):
        with pytest.warns(ts.ModelWarning, match="dtype=complex128 is taken"):
            result = ts.reconstruct(scaled, method, **keys)
        assert relative_error(result.power / scale**2, ts.reconstruct(data, method, **keys).power) < 1e-3


def test_what_no_precision_holds_and_a_huge_value_off_the_middle_are_refused():
    with pytest.raises(ts.InputError, match="scale them"):
        ts.reconstruct(ts.ComplexImage(IMAGE.samples.cdouble() * 1e200, 1.0, IMAGE.bands))
    pixels = randn(300, 16)
    pixels[0, 0] = 1e30
    with pytest.raises(ts.InputError, match="beyond the range"):
        ts.reconstruct(ts.ComplexImage(pixels, 1.0, IMAGE.bands), "matched")


@pytest.mark.parametrize(("limit", "use"), [(resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")])
def test_ulimit_counts(limit, use):
    before = resource.getrlimit(limit)
    resource.setrlimit(limit, (getattr(psutil.Process().memory_info(), use) + 2 * 10**8, before[1]))
    try:
        assert memory.free_memory() == pytest.approx(2e8, rel=0.1)
    finally:
        resource.setrlimit(limit, before)


@pytest.mark.parametrize(
    ("line", "folder", "files"),
    [
        ("0::/job/step", "job", ("memory.max", "memory.current", "inactive_file")),
        ("4:memory:/job/step", "memory/job", ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")),
    ],
)
def test_a_jobs_limit_counts_with_what_its_other_processes_use(tmp_path, monkeypatch, line, folder, files):
    (tmp_path / folder).mkdir(parents=True)
    for name, text in {files[0]: "900000000", files[1]: "700000000", "memory.stat": f"{files[2]} 100000000"}.items():
        (tmp_path / folder / name).write_text(text)
    (tmp_path / "own").write_text(line)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_cgroup_limits", memory._cgroup_limits.__wrapped__)
    assert memory.free_memory() == 3e8


def test_heavy_methods_tile_large_phase_history_unless_a_stored_config_did_not(monkeypatch):
    data = ts.PhaseHistory(torch.ones(400, 400) * 1j, circular_aperture(pulses=400, frequencies=400))

    def is_tiled(method, shape=(2304, 2048), **keys):
        settings = PlanSettings.parse({"grid": {"shape": shape}, **keys})
        return tiles.needs_tiles(data, make_method(method, {}).needs(), settings)

    monkeypatch.setattr(tiles, "free_memory", lambda _: 10**11)
    assert (is_tiled("learned"), is_tiled("matched"), is_tiled("learned", 2048)) == (True, False, False)
    assert not is_tiled("learned", tiles=migrated_config({"margin": True, "tiles": {"size": None}}, 1)["tiles"])
    monkeypatch.setattr(tiles, "free_memory", lambda _: 10**9)
    with pytest.warns(ts.ModelWarning, match="solved in tiles"):
        assert is_tiled("learned", 2048)


@pytest.mark.slow
def test_two_million_samples_on_five_million_pixels_take_under_2_gb(tmp_path):
    geometry = circular_aperture(pulses=1483, frequencies=1341, azimuth=(-2, 2), bandwidth=6e8, center_frequency=9.6e9)
    np.savez(
        tmp_path / "a.npz", samples=randn(1483, 1341), frequencies=geometry.frequencies, positions=geometry.positions
    )
    code = (
        "from torchsar.cli import main\nassert not main(['enhance', 'a.npz', 'grid.shape=[2304,2048]'])\n"
        "print(next(line for line in open('/proc/self/status') if 'VmHWM' in line).split()[1])"
    )
    assert int(subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path).split()[-1]) * 1024 < 2e9
