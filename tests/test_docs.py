"""The code in the README, the docs and the docstrings runs, and prints what it says."""

import doctest
import re
from pathlib import Path

import pytest

import jaxmatch as jm

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("*.md"), *sorted(ROOT.glob("docs/*.md"))]
BLOCKS = {
    f"{page.name}-{number}": code
    for page in PAGES
    for number, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S))
}


@pytest.mark.parametrize("name", BLOCKS)
def test_code_in_the_docs(name, capsys):
    exec(BLOCKS[name], {})
    promised = re.findall(r"print\(.*\)  # (.*)", BLOCKS[name])
    assert promised
    assert capsys.readouterr().out.splitlines() == promised


@pytest.mark.parametrize("name", jm.__all__)
def test_each_export_has_an_example_that_runs(name):
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(getattr(jm, name), name):
        runner.run(example)
    assert (runner.failures, runner.tries > 0) == (0, True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_files_and_tests_that_the_docs_name_exist(page):
    text = page.read_text("utf-8")
    sources = "".join(path.read_text("utf-8") for path in ROOT.glob("tests/**/test_*.py"))
    links = [page.parent / link for link in re.findall(r"\]\((?!http)([^)#]+)", text)]
    scripts = [ROOT / path for path in re.findall(r"(?:examples|benchmarks|tests)/\w+\.py", text)]
    assert [path for path in links + scripts if not path.exists()] == []
    assert [
        name for name in re.findall(r"`(test_\w+)`", text) if f"def {name}(" not in sources
    ] == []
