"""The wheel misses nothing, and no modules import each other."""

import graphlib
import re
import tomllib
from pathlib import Path

import grimp

ROOT = Path(__file__).parent.parent


def test_every_folder_and_data_file_is_packaged():
    setuptools = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["setuptools"]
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
