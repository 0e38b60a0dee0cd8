"""The manual's examples run as written, and its links and its reference are current."""

import re

import pytest

from tests import reference, stand_ins
from tests.manual import PAGES, ROOT, blocks, commands, write_files


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples_run(page):
    exec(compile("\n".join(blocks(page, "python")), str(page), "exec"), {"__name__": "__main__"})


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda page: page.name)
@pytest.mark.filterwarnings("ignore::torchsar.ModelWarning")
@pytest.mark.slow
def test_commands_run_in_order(page, cli, real_data):
    """On small stand-ins for the reader's files. Experiments and launchers, tested elsewhere, are composed."""
    write_files(page)
    for words in commands(page):
        if words[0] == "experiment" or any(word.startswith("hydra/") for word in words):
            assert "seed: " in cli(*words, "--cfg")
        else:
            cli(*stand_ins.provide(words, real_data))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_the_way_from_a_network_to_a_table_is_under_forty_lines():
    program = blocks(ROOT / "docs" / "workbench.md", "python")[0]
    assert "table.tex" in program
    assert len(program.splitlines()) < 40


def test_the_reference_is_current():
    assert (ROOT / "docs" / "reference.md").read_text(encoding="utf-8") == reference.page(), "run `make reference`"
