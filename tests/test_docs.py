"""The code in the README, the docs and the docstrings runs, and links lead somewhere."""

import doctest
import re
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import pmx_samplers as pmxs

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.long_after(1)
def test_page(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for block in re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        exec(compile(block, str(page), "exec"), names)


PUBLIC = [getattr(x, name) for x in (pmxs, pmxs.random) for name in x.__all__ if name != "random"]


@pytest.mark.parametrize("public", PUBLIC, ids=lambda x: x.__name__)
@pytest.mark.long_after(3)
def test_each_public_docstring_has_an_example_that_runs(public):
    names = {"np": np, "pm": pm} | {x.__name__: x for x in PUBLIC}
    runner = doctest.DocTestRunner(optionflags=doctest.IGNORE_EXCEPTION_DETAIL)
    tests = doctest.DocTestFinder().find(public, globs=names)
    assert tests[0].examples
    assert not sum(runner.run(test).failed for test in tests)
