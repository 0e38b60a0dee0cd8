"""YAML that people write: within limits, and with numbers that mean what they do on the command line."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from torchsar.core.errors import InputError

MOST_BYTES, MOST_VALUES, DEEPEST = 2**22, 100_000, 20
MOST_REPEATS = 10_000
"""The values that a file's aliases, or its interpolations, may add."""
TEXT_KEYS = ("output", "inputs", "weights", "annotation", "variable", "swath", "locations", "edges")
"""These name files and arrays, so `2024_03_09` and `1.10` stay as they are written."""

_TAG = "tag:yaml.org,2002:"
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_NUMBERS = {
    "int": rf"[-+]?(?:{_DIGITS}|0x[0-9a-fA-F]+)$",
    "float": rf"(?i)[-+]?(?:(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:e[-+]?[0-9]+)?|\.inf|\.nan)$",
}
_REFERENCE = re.compile(r"\$\{\s*(?:oc\.select:\s*)?(\.*)([\w.\[\]-]*)")


class _Loader(yaml.SafeLoader):
    """YAML 1.1 reads 010 as eight, 1:30 as ninety, 2024-03-09 as a date and 1e-3 as text. This does not."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        names = [key.value for key, _ in node.value if isinstance(key, yaml.ScalarNode)]
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise InputError(f"the key {twice!r} is given twice, below line {node.start_mark.line + 1}")
        for key, value in node.value:
            for each in value.value if key.value == "inputs" and isinstance(value, yaml.SequenceNode) else [value]:
                if key.value in TEXT_KEYS and isinstance(each, yaml.ScalarNode) and each.tag != f"{_TAG}null":
                    each.tag = f"{_TAG}str"
        return super().construct_mapping(node, deep)


_Loader.yaml_implicit_resolvers = {
    first: [(tag, pattern) for tag, pattern in resolvers if not tag.endswith(("int", "float", "timestamp", "value"))]
    for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
for _kind, _pattern in _NUMBERS.items():
    _Loader.add_implicit_resolver(_TAG + _kind, re.compile(_pattern), list("-+.0123456789"))
_Loader.add_constructor(f"{_TAG}int", lambda _, node: int(node.value, 16 if "x" in node.value else 10))


def load_yaml(path: Path) -> Any:
    """The plain values in a file. Every error names it."""
    try:
        with path.open("rb") as file:
            return parse_yaml(file.read(MOST_BYTES + 1))
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_yaml(content: bytes) -> Any:
    """As bytes, so that a byte-order mark is honoured."""
    if len(content) > MOST_BYTES:
        raise InputError(f"a config may have up to {MOST_BYTES // 2**20} MB; give long tables as CSV files")
    try:
        _check_structure(content)
        document = yaml.load(content, _Loader)
    except InputError:
        raise
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"not valid YAML in UTF-8 ({' '.join(str(error).split())})") from None
    _check_interpolations(document)
    return document


def _check_structure(content: bytes) -> None:
    """From the parser's events, before anything is built. A value is known by how many it holds, and how deep."""
    anchors: dict[str | None, tuple[int, int]] = {}
    unfinished: list[tuple[str | None, int, int]] = [(None, 0, 0)]
    repeats = 0
    for number, event in enumerate(yaml.parse(content, _Loader)):
        if isinstance(event, yaml.CollectionStartEvent):
            anchors.pop(event.anchor, None)
            unfinished.append((event.anchor, 1, 1))
            anchor, count, depth = None, 0, 0
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, count, depth = unfinished.pop()
        elif isinstance(event, yaml.AliasEvent):
            if any(event.anchor == each[0] for each in unfinished):
                raise InputError(f"the alias *{event.anchor} refers to a value that holds it")
            anchor, (count, depth) = None, anchors.get(event.anchor, (0, 0))
            repeats += count
        elif isinstance(event, yaml.ScalarEvent):
            anchor, count, depth = event.anchor, 1, 0
        else:
            continue
        anchors[anchor], (outer, so_far, deepest) = (count, depth), unfinished[-1]
        unfinished[-1] = outer, so_far + count, max(deepest, depth + 1)
        if len(unfinished) - 1 + depth > DEEPEST:
            raise InputError(f"a config may be nested {DEEPEST} deep, but this one goes deeper")
        if number > MOST_VALUES:
            raise InputError(f"a config may have up to {MOST_VALUES:,} values; give long tables as CSV files")
        if repeats > MOST_REPEATS:
            raise InputError(f"a config's aliases may repeat up to {MOST_REPEATS:,} values, but these repeat more")


def _check_interpolations(document: Any) -> None:
    """Follow each `${key}` within the file, as Hydra will."""
    texts = {path: value for path, value in _leaves(document, ()) if isinstance(value, str) and "${" in value}
    steps = 0

    def follow(path: tuple[str, ...], visiting: tuple[tuple[str, ...], ...]) -> None:
        nonlocal steps
        if path in visiting:
            raise InputError(f"the key {'.'.join(path)} refers to itself")
        for dots, name in _REFERENCE.findall(texts[path].replace("\\${", "")):
            target = (*path[: -len(dots)] * bool(dots), *re.findall(r"[\w-]+", name))
            steps += 1
            if steps > MOST_REPEATS or len(visiting) >= DEEPEST or texts[path].count("${${") >= DEEPEST // 2:
                raise InputError(
                    f"a config's interpolations may be {DEEPEST} deep, and repeat up to {MOST_REPEATS:,} values"
                )
            for other in texts if name else ():
                if other[: len(target)] == target:
                    follow(other, (*visiting, path))

    for path in texts:
        if path[:1] not in (("inputs",), ("hydra",)):
            follow(path, ())


def _leaves(value: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    if not isinstance(value, dict | list):
        yield path, value
        return
    for key, each in value.items() if isinstance(value, dict) else enumerate(value):
        yield from _leaves(each, (*path, str(key)))
