"""Prints docs/reference.md from the code. `make reference` runs it, and a test keeps the page current."""

import ast
import inspect
import json
from itertools import pairwise

import torchsar as ts
from torchsar.io.options import ReadOptions
from torchsar.measurements.grids import GridRequest
from torchsar.methods.registry import METHODS
from torchsar.pipeline.settings import Subapertures, Tiles

INTRODUCTION = """# Reference

The public names, and the keys of `torchsar reconstruct` that belong to a group. In Python a method's keys are
keywords of `ts.reconstruct`, `input` keys are keywords of `ts.read`, and each other group is a mapping. The remaining
keys are in [The command line](command-line.md). `help(name)` gives each name's arguments and an example.
"""


def cell(text):
    return " ".join(text.split()).replace("|", "\\|")


def meanings(group):
    found = {}
    for owner in reversed(group.__mro__):
        if owner.__module__.startswith("torchsar"):
            for field, note in pairwise(ast.parse(inspect.getsource(owner)).body[0].body):
                if isinstance(field, ast.AnnAssign) and isinstance(note, ast.Expr):
                    found[field.target.id] = note.value.value
    return found


def keys(title, prefix, group):
    notes, rows = meanings(group), []
    for name, field in group.model_fields.items():
        choices = getattr(field.annotation, "__args__", ()) if "Literal" in repr(field.annotation)[:15] else ()
        listed = f" One of {', '.join(f'`{choice}`' for choice in choices)}." if choices else ""
        rows.append(
            f"| `{prefix}.{name}` | `{json.dumps(field.default).strip(chr(34))}` | {cell(notes[name])}{listed} |"
        )
    return "\n".join([f"### {title}\n", "| key | default | meaning |", "|---|---|---|", *rows, ""])


def names():
    rows = []
    for name in ts.__all__:
        item = getattr(ts, name)
        members = (
            {f"{name}.{each}": getattr(item, each) for each in item.__all__} if inspect.ismodule(item) else {name: item}
        )
        rows += [
            f"| `ts.{path}` | {cell(inspect.getdoc(each).split(chr(10) * 2)[0])} |" for path, each in members.items()
        ]
    return "\n".join(["## Names\n", "| name | what it is |", "|---|---|", *rows, ""])


def page():
    groups = {"input": ReadOptions, "grid": GridRequest, "subapertures": Subapertures, "tiles": Tiles}
    sections = [keys(f"`{name}`", name, group) for name, group in groups.items()]
    sections += [keys(f"`method={name}`", "method", method) for name, method in METHODS.items()]
    return "\n".join([INTRODUCTION, names(), "## Keys\n", *sections])


if __name__ == "__main__":
    print(page(), end="")
