import ast
import re
from pathlib import Path

import pytest

from tests.seeds import plain_rng

ROOT = Path(__file__).resolve().parents[2]
QT = {"PyQt6", "pyqtgraph"}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            yield node.module.split(".")[0]


@pytest.mark.parametrize(
    ("package", "forbidden"),
    [
        ("akfcore", QT | {"app", "drivers", "resources", "h5py", "csv", "json", "tomllib", "tomli_w"}),
        ("drivers", QT | {"app"}),
        ("app", QT | {"benchmarks", "tests"}),
    ],
)
def test_imports_run_one_way(package, forbidden):
    sources = [path for path in (ROOT / package).rglob("*.py") if ROOT / "app" / "gui" not in path.parents]
    assert sources
    assert not {(path.name, name) for path in sources for name in imported_by(path) if name in forbidden}


def test_every_kernel_is_cached_in_the_way_that_survives_a_broken_cache():
    sources = [path for package in ("akfcore", "app", "drivers") for path in (ROOT / package).rglob("*.py")]
    assert [path.name for path in sources if "cache=True" in path.read_text(encoding="utf-8")] == ["jit.py"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_in_the_manual_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


def test_the_scripting_examples_print_what_the_page_says(capsys, monkeypatch):
    # The page gives its own seed, and shows what that prints.
    monkeypatch.setattr("numpy.random.default_rng", plain_rng)
    page = (ROOT / "docs" / "scripting.md").read_text(encoding="utf-8")
    examples = re.findall(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", page, re.DOTALL)
    assert len(examples) >= 3
    names = {}
    for code, output in examples:
        exec(code, names)
        assert capsys.readouterr().out == output
