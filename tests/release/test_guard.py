"""Programs written against a release keep working, and what they saved keeps opening."""

import inspect
import json

import pytest
import torch

import torchsar as ts
from tests.helpers import randn, relative_error
from tests.release import surface
from tests.release.objects import make_solver, problem_for, small_data
from tests.release.record import ADDED, STORED
from torchsar.io.migrations import CHANGED_DEFAULTS, former_settings
from torchsar.methods.registry import METHODS


@pytest.fixture(params=sorted(file.parent.name for file in STORED.glob("*/surface.json")))
def release(request):
    return STORED / request.param


def stored(path):
    if path.suffix == ".json":
        return json.loads(path.read_text(encoding="utf-8"))
    return torch.load(path, weights_only=path.stem != "objects")


def with_changed_defaults(facts):
    """Those that the migration of stored configs knows of, and no other."""
    changed = {}
    for name, changes in CHANGED_DEFAULTS.items():
        for key, values in changes.items():
            changed[f"ts.methods.{METHODS[name].__name__}({key}) default"] = [repr(each) for each in values]
            for command in (f"reconstruct method={name}", *["enhance"] * (name == "learned")):
                changed[f"torchsar {command}: method.{key}"] = [json.dumps(each) for each in values]
    return facts | {fact: today for fact, (before, today) in changed.items() if facts.get(fact) == before}


def as_released(kind):
    return kind(**former_settings(kind.name))


def test_nothing_public_is_lost(release):
    assert surface.broken(with_changed_defaults(stored(release / "surface.json")), surface.surface()) == []


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda given: given[:-1], "ts.metrics.peak_near(radius): lost"),
        (lambda given: [given[1], given[0], given[2]], "ts.metrics.peak_near(image): was 'position 0'"),
        (lambda given: [*given[:2], given[2].replace(default=4)], "ts.metrics.peak_near(radius) default: was '5'"),
        (lambda given: [*given, inspect.Parameter("new", inspect.Parameter.KEYWORD_ONLY)], "peak_near requires"),
    ],
)
def test_the_guard_notices_a_changed_argument(monkeypatch, change, fault):
    before, function = surface.python_facts(), ts.metrics.peak_near
    parameters = change(list(inspect.signature(function).parameters.values()))
    monkeypatch.setattr(function, "__signature__", inspect.Signature(parameters), raising=False)
    assert any(fault in line for line in surface.broken(before, surface.python_facts()))


@pytest.mark.slow
def test_the_examples_of_the_released_manual_run(release):
    for page, program in stored(release / "examples.json").items():
        exec(compile(program, page, "exec"), {"__name__": "__main__"})


def test_saved_solvers_and_their_state_dicts_solve_as_they_did(release):
    outputs, saved = stored(release / "outputs.pt"), stored(release / "objects.pt")["solvers"]
    for name, state in stored(release / "state_dicts.pt").items():
        rebuilt = make_solver(name)
        rebuilt.load_state_dict(state)
        for solver in (rebuilt, saved[name]):
            assert relative_error(solver(*problem_for(name)).image, outputs[name]) < 1e-5, name


def test_saved_operators_map_as_they_did(release):
    outputs = stored(release / "outputs.pt")
    for name, operator in stored(release / "objects.pt")["operators"].items():
        assert relative_error(operator(randn(5, 6)), outputs[name]) < 1e-8, name


def test_saved_methods_models_and_results_work(release, tmp_path):
    saved = stored(release / "objects.pt")
    assert saved["methods"] == [as_released(type(method)) for method in saved["methods"]]
    for name, data in small_data().items():
        result = saved["results"][name]
        assert relative_error(ts.reconstruct(data, saved["trainable"].method).image, result.image) < 1e-3
        assert relative_error(result.matched_power, ts.reconstruct(data, "matched").power) < 1e-5
        assert result.figures()["residual (dB)"] < 0
        result.save(tmp_path / name)


def test_a_subclass_still_shapes_its_output_by_the_released_names(tmp_path):
    class Mine(ts.methods.Matched):
        def tables(self, result):
            return super().tables(result) | {"mine": [{"peak": float(result.power.max())}]}

        def panels(self, result):
            return {"halved": super().panels(result)["matched"] / 2}

    result = ts.methods.reconstruct(small_data()["image"], Mine())
    result.save(tmp_path / "out")
    assert (tmp_path / "out/mine.csv").exists()
    assert result.method.preview(result).axes[1].get_title() == "halved"


def test_nothing_becomes_public_by_accident():
    """A new name, member or argument goes into added.txt, which `make release` empties."""
    released = {fact for file in STORED.glob("*/surface.json") for fact in stored(file)}
    assert surface.added(released, surface.python_facts()) == ADDED.read_text(encoding="utf-8").splitlines()
