"""`make release` runs this on the commit that is being released. It stores what the later ones must still honour."""

import json
import subprocess
from pathlib import Path

import torch

import torchsar as ts
from tests.helpers import randn
from tests.manual import PAGES, blocks
from tests.release.objects import STORED_SOLVERS, make_operators, make_solver, problem_for, small_data
from tests.release.runs import record_runs
from tests.release.surface import surface

STORED = Path(__file__).parent.parent / "stored"
ADDED = Path(__file__).with_name("added.txt")


def record(folder):
    folder.mkdir()
    examples = {page.name: "\n".join(blocks(page, "python")) for page in PAGES if blocks(page, "python")}
    for name, content in (("surface", surface()), ("examples", examples)):
        (folder / f"{name}.json").write_text(json.dumps(content, indent=0, ensure_ascii=False) + "\n", encoding="utf-8")

    solvers = {name: make_solver(name) for name in STORED_SOLVERS}
    operators = make_operators()
    with torch.no_grad():
        for parameter in (parameter for solver in solvers.values() for parameter in solver.parameters()):
            parameter -= 0.1  # or a state_dict that is ignored would pass
        outputs = {name: solver(*problem_for(name)).image for name, solver in solvers.items()}
        outputs |= {name: operator(randn(5, 6)) for name, operator in operators.items()}
        results = {name: ts.reconstruct(data, iterations=3) for name, data in small_data().items()}
    methods = [each() for name in ts.methods.__all__ if hasattr(each := getattr(ts.methods, name), "model_fields")]
    trainable = ts.learning.Trainable(ts.methods.Point(iterations=3))
    whole = {"solvers": solvers, "operators": operators, "methods": methods, "trainable": trainable, "results": results}
    torch.save({name: solver.state_dict() for name, solver in solvers.items()}, folder / "state_dicts.pt")
    torch.save(outputs, folder / "outputs.pt")
    torch.save(whole, folder / "objects.pt")
    record_runs(folder / "runs")


if __name__ == "__main__":
    commit = subprocess.check_output(["git", "rev-parse", "--short=7", "HEAD"], text=True).strip()
    record(STORED / commit)
    ADDED.write_text("")
    print(f"recorded {STORED / commit}")
