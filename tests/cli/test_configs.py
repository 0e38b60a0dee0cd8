"""Hand-written YAML means what it says, and is refused at once beyond its limits."""

from pathlib import Path

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

import torchsar as ts
from tests.helpers import randn
from torchsar.cli.yaml_files import parse_yaml
from torchsar.io.writers.config import to_yaml

VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text("ab /:#-", max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text("abc", min_size=1), inner, max_size=3),
    max_leaves=8,
)


@given(VALUES)
def test_what_is_stored_is_read_back(value):
    assert parse_yaml(to_yaml({"key": value}).encode()) == {"key": value}


@given(
    st.integers(0, 9999), st.integers(1, 7), st.text("0123456789_.:e-", min_size=1).filter(lambda s: s[-1] not in ":-")
)
def test_zeros_in_front_are_no_octal_and_a_name_is_no_number(number, digits, name):
    assert parse_yaml(f"seed: {number:0{digits}}\noutput: {name}".encode()) == {"seed": number, "output": name}


def test_numbers_as_on_the_command_line():
    assert parse_yaml(b"[1e-3, 1_000, -.5, 1:30, 2024-03-09]") == [0.001, 1000, -0.5, "1:30", "2024-03-09"]


def doubling(first, line):
    return "\n".join([f"k0: {first}", *(line.format(n + 1, n) for n in range(15))])


@pytest.mark.parametrize("where", ["--config", "--config-dir"])
@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("grid: &a {shape: *a}", "refers to a value that holds it"),
        ("seed: ${seed}", "refers to itself"),
        ("a: " + "[" * 150 + "]" * 150, "nested 20 deep"),
        (doubling("&k0 [1]", "k{0}: &k{0} [*k{1}, *k{1}, *k{1}]"), "aliases may repeat up to 10,000"),
        (doubling("x", "k{0}: ${{k{1}}}${{k{1}}}${{k{1}}}"), "interpolations may"),
        ("#" * 2**23, "up to 4 MB"),
        ("seed: 1\nseed: 2", "given twice"),
        ("seed: !!python/name:os.getcwd", "not valid YAML"),
    ],
    ids=range(8),
)
def test_limits(cli, where, content, message):
    Path("conf/method").mkdir(parents=True)
    Path("conf/method/mine.yaml").write_text(content)
    words = ["conf/method/mine.yaml"] if where == "--config" else ["conf", "method=mine"]
    printed = cli("demo", where, *words, fails=True)
    assert message in printed
    assert "mine.yaml" in printed


def test_defaults_lists_and_numbers_in_a_config_dir(cli):
    Path("conf/method").mkdir(parents=True)
    Path("conf/method/mine.yaml").write_text("defaults: [dedr, _self_]\niterations: 010")
    Path("conf/method/loop.yaml").write_text("defaults: [loop]")
    Path("a.yaml").write_text("defaults:\n- override /method: mine\n- scene: terrain\n- _self_\nmethod: {weight: 2}")
    config = yaml.safe_load(cli("demo", "--config", "a.yaml", "--config-dir", "conf", "--cfg"))
    assert [config["method"][key] for key in ("name", "iterations", "weight")] == ["dedr", 10, 2]
    assert "size" in config["scene"]
    assert "refer to themselves" in cli("demo", "--config-dir", "conf", "method=loop", fails=True)


@pytest.mark.parametrize(
    "content", ["method: {name: }", "method: [point]", "defaults: 3", "defaults: [{method: }]\ngrid: 1"]
)
def test_a_method_with_no_name_is_refused(cli, content):
    Path("a.yaml").write_text(content)
    cli("demo", "--config", "a.yaml", fails=True)


def test_info_reads_numbers_alike_and_goes_on_after_a_bad_file(cli, capsys, real_data):
    np.save("a.npy", randn(48, 20))
    printed = cli("info", "a.npy", "input.rows=[010,040]")
    assert all(text in printed for text in ("30 rows", "place               none", "calibration         none"))
    assert "look-up tables, not applied" in cli("info", next((real_data / "sentinel1-safe").glob("*.SAFE")))
    Path("bad.npy").write_text("?")
    assert ts.cli.main(["info", "bad.npy", "a.npy"]) == 1
    printed = capsys.readouterr()
    assert ("48 rows" in printed.out, printed.err.startswith("error: bad.npy")) == (True, True)
