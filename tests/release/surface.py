"""The public surface as flat facts: names, arguments, attributes, methods, commands, flags and config keys.

A later release keeps its promise if it still has every fact of the earlier ones.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import re
from functools import cache
from importlib import resources
from typing import Literal, get_args, get_origin

import yaml

import torchsar as ts
from torchsar.cli import main

POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


def surface():
    return dict(sorted((python_facts() | command_facts()).items()))


def broken(released, current):
    """What a program written against `released` would miss, or find changed."""
    return [
        f"{fact}: was {value!r}, is {current[fact]!r}" if fact in current else f"{fact}: lost"
        for fact, value in released.items()
        if fact not in current or current[fact] != value
    ]


def added(released, current):
    """The new names, members and arguments. What a new name holds is not listed with it."""
    new = [fact for fact in sorted(current) if fact not in released and " " not in fact and not fact.endswith("()")]
    return [fact for fact in new if not any(fact.startswith((f"{each}.", f"{each}(")) for each in new)]


def python_facts():
    facts = {}
    for name in ts.__all__:
        item = getattr(ts, name)
        members = {f".{each}": getattr(item, each) for each in item.__all__} if inspect.ismodule(item) else {"": item}
        for suffix, member in members.items():
            facts |= (class_facts if inspect.isclass(member) else function_facts)(f"ts.{name}{suffix}", member)
    return facts


def function_facts(path, *functions):
    """Of a function, or of a chain of them that hand on their further keywords."""
    facts, required = {path: "callable"}, []
    for depth, function in enumerate(functions):
        parameters = [each for name, each in inspect.signature(function).parameters.items() if name != "self"]
        for position, each in enumerate(parameters):
            if each.kind in VARIADIC or each.name.startswith("_") or f"{path}({each.name})" in facts:
                continue
            is_required = each.default is each.empty
            facts[f"{path}({each.name})"] = (
                f"position {position}" if each.kind in POSITIONAL and not depth else "keyword"
            )
            if not is_required:
                facts[f"{path}({each.name}) default"] = repr(each.default)
            elif not depth:
                required.append(each.name)
        if not any(each.kind is each.VAR_KEYWORD for each in parameters):
            break
    return facts | {f"{path} requires": ", ".join(required)}


def class_facts(path, cls):
    ours = [owner for owner in cls.__mro__ if owner.__module__.startswith("torchsar")]
    facts = function_facts(path, *(vars(owner)["__init__"] for owner in ours if "__init__" in vars(owner)))
    for base in cls.__mro__[1:]:
        if base.__module__ == "builtins" or base.__name__ == "Module":
            facts[f"{path} is a {base.__name__}"] = True
    for name in {name for owner in ours for name in attribute_names(owner) if not name.startswith(("_", "model_"))}:
        facts[f"{path}.{name}"] = "attribute"
        if inspect.isroutine(method := getattr(cls, name, None)) and callable(method):
            facts |= function_facts(f"{path}.{name}()", method)
    for name, field in getattr(cls, "model_fields", {}).items():
        facts[f"{path}({name}) default"] = repr(field.default)
        if get_origin(field.annotation) is Literal:
            facts |= {f"{path}({name}) takes {choice}": True for choice in get_args(field.annotation)}
    return facts


@cache
def attribute_names(owner):
    """Those of the class, and those that its code gives an instance."""
    source = inspect.getsource(owner)
    assigned = " ".join(re.findall(r"^\s*((?:self\.\w+, )*self\.\w+)(?::[^=\n]+)? = ", source, re.MULTILINE))
    fields = [field.name for field in dataclasses.fields(owner)] if dataclasses.is_dataclass(owner) else []
    return {*vars(owner), *inspect.get_annotations(owner), *fields, *re.findall(r"self\.(\w+)", assigned)}


def printed(*words):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main(words)
    return text.getvalue()


def options_of(group):
    folder = resources.files("torchsar.conf") / group
    return sorted(file.name.removesuffix(".yaml") for file in folder.iterdir() if file.name.endswith(".yaml"))


def command_facts():
    facts, configs = {}, []
    for command in re.findall(r"^    (\w+)", printed("--help").partition("examples:")[0], re.MULTILINE):
        flags = re.findall(r"(?:^  |, )(--?[\w-]+)", printed(command, "--help"), re.MULTILINE)
        facts |= {f"torchsar {command} {flag}": "flag" for flag in flags}
        if command == "experiment":
            configs += [(command, name) for name in options_of("experiment")]
        elif "--cfg" in flags:
            configs.append((command,))
    for command, group in (("reconstruct", "method"), ("train", "data")):
        configs += [(command, f"{group}={name}") for name in options_of(group)]
    for words in configs:
        config = yaml.safe_load(printed(*words, "--cfg"))
        group = words[-1].partition("=")[0]
        config = {group: config[group]} if "=" in words[-1] else config
        facts |= {f"torchsar {' '.join(words)}: {key}": json.dumps(value) for key, value in flattened(config)}
    return facts


def flattened(config, prefix=""):
    for key, value in config.items():
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
