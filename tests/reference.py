"""Prints docs/reference.md from the code. `make reference` runs it, and a test keeps the page current."""

import ast
import inspect
import json
import re
import textwrap
from functools import cached_property
from itertools import pairwise

import torchsar as ts
from torchsar.core.settings import Settings
from torchsar.io.options import ReadOptions
from torchsar.measurements.base import Measurement
from torchsar.measurements.grids import GridRequest
from torchsar.methods.registry import METHODS
from torchsar.pipeline.settings import PlanSettings, Subapertures, Tiles

INTRODUCTION = """# Reference

The [config keys](#keys) and the [Python names](#python) that are public, generated from the code by `make reference`.
`help(name)` adds an example for each name.

## Keys

In Python, the keys of the plan and of a method are keywords of `ts.reconstruct`, `input` keys are keywords of
`ts.read`, and each other group is a mapping. [The command line](command-line.md) has a few more.
"""
MEASUREMENT = ("grid", "operator", "samples", "reference", "scale")
GROUPS = {"input": ReadOptions, "grid": GridRequest, "subapertures": Subapertures, "tiles": Tiles}


def one_line(text):
    return " ".join(text.split())


def prose(item):
    """Its docstring, without the example."""
    return (inspect.getdoc(item) or "").partition(">>>")[0].strip()


def field_notes(owner):
    """The strings that follow a class's own annotated fields."""
    body = ast.parse(inspect.getsource(owner)).body[0].body
    return {
        field.target.id: one_line(note.value.value)
        for field, note in pairwise(body)
        if isinstance(field, ast.AnnAssign) and isinstance(note, ast.Expr)
    }


def keys(title, prefix, group):
    owners = [owner for owner in reversed(group.__mro__) if owner.__module__.startswith("torchsar")]
    notes, rows = {name: note for owner in owners for name, note in field_notes(owner).items()}, []
    for name, field in group.model_fields.items():
        if not isinstance(field.default, Settings):
            choices = getattr(field.annotation, "__args__", ()) if "Literal" in repr(field.annotation)[:15] else ()
            listed = f" One of {', '.join(f'`{choice}`' for choice in choices)}." if choices else ""
            meaning = notes[name].replace("|", "\\|") + listed
            rows.append(f"| `{prefix}{name}` | `{json.dumps(field.default).strip(chr(34))}` | {meaning} |")
    return "\n".join([f"### {title}\n", "| key | default | meaning |", "|---|---|---|", *rows, ""])


def signature(item):
    """With annotations as the source spells them, so that the page does not depend on any library's version."""
    source = inspect.unwrap(item.__init__ if inspect.isclass(item) else item)
    try:
        node = ast.parse(textwrap.dedent(inspect.getsource(source))).body[0]
        types = {each.arg: each.annotation for each in ast.walk(node.args) if isinstance(each, ast.arg)}
        returns = "" if inspect.isclass(item) else f" -> {ast.unparse(node.returns)}"
    except (OSError, TypeError):  # a dataclass
        owners = [each for each in item.__mro__ if each.__module__.startswith("torchsar")]
        fields = [each for owner in owners for each in ast.parse(inspect.getsource(owner)).body[0].body]
        types, returns = {each.target.id: each.annotation for each in fields if isinstance(each, ast.AnnAssign)}, ""
    parameters = [
        each.replace(annotation=Spelled(ast.unparse(types[name])) if types.get(name) else each.empty)
        for name, each in inspect.signature(item).parameters.items()
        if name != "self" and not name.startswith("_")
    ]
    return re.sub(r"<factory>", "...", str(inspect.Signature(parameters)) + returns).replace('"', "'")


class Spelled(str):
    __repr__ = str.__str__


def members(owner, only=None):
    """Those that the class's own source defines and documents."""
    notes = field_notes(owner)
    for node in ast.parse(inspect.getsource(owner)).body[0].body:
        name = node.target.id if isinstance(node, ast.AnnAssign) else getattr(node, "name", "_")
        if name.startswith("_") or (only and name not in only):
            continue
        if name in notes:
            yield f"- `{name}`: {notes[name]}"
        elif isinstance(node, ast.FunctionDef) and (note := ast.get_docstring(node)):
            is_value = isinstance(inspect.getattr_static(owner, name), property | cached_property)
            call = "" if is_value else signature(getattr(owner, name))
            yield f"- `{name}{call}`: {one_line(note.partition('>>>')[0])}"


def entry(path, item):
    lines = [f"#### `ts.{path}`\n"]
    if item in METHODS.values():
        return f"{lines[0]}\n{prose(item)} It takes [the keys of `method={item.name}`](#method{item.name}).\n"
    if not (inspect.isclass(item) and issubclass(item, BaseException | int | Settings)):
        lines.append(f"`{item.__name__}{signature(item)}`\n")
    lines.append(f"{prose(item)}\n")
    if inspect.isclass(item) and (listed := list(members(item))):
        lines += [*listed, ""]
    if item is ts.methods.Method:
        lines += ["A `measurement` has:\n", *members(Measurement, MEASUREMENT), ""]
    return "\n".join(lines)


def names():
    items = {name: getattr(ts, name) for name in ts.__all__}
    yield "### `ts`\n"
    yield from (entry(name, item) for name, item in items.items() if not inspect.ismodule(item))
    for name, module in items.items():
        if inspect.ismodule(module):
            yield f"### `ts.{name}`\n\n{prose(module)}\n"
            yield from (entry(f"{name}.{each}", getattr(module, each)) for each in module.__all__)


def page():
    sections = [keys("The plan", "", PlanSettings)]
    sections += [keys(f"`{name}`", f"{name}.", group) for name, group in GROUPS.items()]
    sections += [keys(f"`method={name}`", "method.", method) for name, method in METHODS.items()]
    return "\n".join([INTRODUCTION, *sections, "## Python\n", *names()])


if __name__ == "__main__":
    print(page(), end="")
