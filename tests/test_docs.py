"""The examples in the README and the manual run, except those that read the user's own files."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]


def examples(page):
    found = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
    return [example for example in found if "tricalib.io" not in example]


PAGES = list(filter(examples, [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for example in examples(page):
        exec(compile(example, str(page), "exec"), names)
    plt.close("all")
    assert any("tricalib" in str(getattr(value, "__module__", "")) for value in names.values())
