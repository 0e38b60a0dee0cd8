"""The wheel misses nothing, and the layers keep to their jobs."""

import ast
import graphlib
import re
import tomllib
from pathlib import Path

import grimp

from torchsar.methods import Method
from torchsar.methods.registry import METHODS

ROOT = Path(__file__).parent.parent
TOOLS = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["tool"]
LAYERS = [layer for level in TOOLS["importlinter"]["contracts"][0]["layers"] for layer in level.split(" | ")]


def test_every_folder_and_data_file_is_packaged():
    setuptools = TOOLS["setuptools"]
    for package, folder in setuptools["package-dir"].items():
        patterns = setuptools["package-data"].get(package, [])
        data = {file for pattern in patterns for file in (ROOT / folder).glob(pattern)}
        for file in (ROOT / folder).rglob("*"):
            if file.suffix == ".py":
                assert ".".join([package, *file.relative_to(ROOT / folder).parts[:-1]]) in setuptools["packages"]
            elif file.is_file() and file.parent.name != "__pycache__" and not file.name.startswith("."):
                assert file in data


def test_imports_have_no_cycle_even_for_types():
    graph = grimp.build_graph("torchsar", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert set(graphlib.TopologicalSorter(imports).static_order()) == graph.modules


def test_one_file_touches_hydras_internals():
    users = [file.name for file in (ROOT / "torchsar").rglob("*.py") if re.search(rb"hydra\._", file.read_bytes())]
    assert users == ["composer.py"]


def sources(*layers):
    """The syntax tree of each file in these layers; by default, in all but compat."""
    for file in sorted((ROOT / "torchsar").rglob("*.py")):
        layer = file.relative_to(ROOT / "torchsar").parts[0].removesuffix(".py")
        if layer in layers or (not layers and layer != "compat"):
            yield file.relative_to(ROOT).as_posix(), ast.parse(file.read_text(encoding="utf-8"))


def branches_on_methods(tree):
    """Each `isinstance` of a method's class, and each comparison with a method's class or name."""
    classes = {owner.__name__ for each in METHODS.values() for owner in each.__mro__ if issubclass(owner, Method)}
    for node in ast.walk(tree):
        is_call = isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass")
        if is_call or isinstance(node, ast.Compare | ast.Match):
            names = {getattr(each, "id", None) or getattr(each, "attr", None) for each in ast.walk(node)}
            words = {each.value for each in ast.walk(node) if isinstance(each, ast.Constant)}
            if names & (classes - {"Method"}) or (words & set(METHODS) and "method" in names):
                yield ast.unparse(node)


def test_no_code_above_the_methods_tests_ones_class_or_name():
    above = LAYERS[LAYERS.index("cli") : LAYERS.index("methods")]
    assert [(file, each) for file, tree in sources(*above) for each in branches_on_methods(tree)] == []
    assert len(list(branches_on_methods(ast.parse("isinstance(m, ts.methods.Joint); method.name in ('dedr', 1)")))) == 2


def test_metadata_are_read_only_to_be_printed():
    libraries = ("reader", "file")  # whose own objects have a member of that name
    readers = {
        file
        for file, tree in sources()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and node.attr == "metadata" and ast.unparse(node.value) not in libraries
    }
    on_the_way_to_the_report = {"cli/imaging.py", "pipeline/reconstruct.py", "pipeline/result.py"}
    assert readers == {f"torchsar/{file}" for file in ("cli/info.py", *on_the_way_to_the_report)}


def test_imports_by_string_stay_in_their_layer_or_load_a_library():
    """The layer check cannot see them. The root loads its names on first use."""
    found = {
        (file, ast.unparse(node.args[0]))
        for file, tree in sources()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and ast.unparse(node.func).endswith(("import_module", "__import__"))
    }
    for file, target in found - {each for each in found if each[0] == "torchsar/__init__.py"}:
        assert "torchsar" not in target or f"torchsar.{file.split('/')[1]}." in target or "experiments" in target, file
