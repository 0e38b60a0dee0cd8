import gc
import os
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import settings

import torchsar as ts
from torchsar.cli import main

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


@pytest.fixture(scope="session")
def real_data():
    """The folder of real radar files."""
    folder = os.environ.get("TORCHSAR_DATA")
    if not folder or not Path(folder).is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("TORCHSAR_DATA does not name a folder of real data")
    return Path(folder).absolute()


@pytest.fixture(scope="session")
def gotcha(real_data):
    return ts.read(real_data / "gotcha")


@pytest.fixture(scope="session")
def t72(real_data):
    return ts.read(real_data / "mstar" / "T72_HB03787.015")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capsys, in_an_empty_folder, monkeypatch):
    """Runs a command in a scratch folder, and returns what it printed; with `fails`, its one line of error."""
    monkeypatch.setattr(sys, "path", list(sys.path))  # a method of the user's adds its folder

    def run(*words, fails=False):
        status = main([str(word) for word in words])
        printed = capsys.readouterr()
        assert status == int(fails), printed.err
        if fails:
            assert printed.err.startswith("error: ")
            assert printed.err.count("\n") == 1
        return printed.err if fails else printed.out + printed.err

    return run


def pytest_collection_finish():
    """Small solves make many objects, and each collection would walk all of torch's modules again."""
    gc.freeze()
    gc.set_threshold(50_000)
