"""The README and the docs run as written, and their links lead somewhere."""

import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import lipext

ROOT = Path(__file__).parents[1]
MODULES = ["", "losses", "domains", "solvers", "theory"]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.M | re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda p: p.name)
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "snippet"}
    for number, snippet in enumerate(snippets(page), start=1):
        exec(compile(snippet, f"{page.name}, snippet {number}", "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_entry_page():
    pages = (ROOT / "docs").glob("*.md")
    assert [page.name for page in pages if f"(docs/{page.name})" not in prose(PAGES[0])] == []


def test_the_index_lists_every_page():
    index = ROOT / "docs" / "index.md"
    paths = [page.relative_to(index.parent).as_posix() for page in PAGES[1:] if page != index]
    assert [path for path in paths if f"({path})" not in prose(index)] == []


def test_the_pages_that_the_code_cites_exist():
    sources = [path for top in ("lipext", "examples") for path in (ROOT / top).rglob("*.py")]
    code = "".join(path.read_text(encoding="utf-8") for path in sources)
    cited = set(re.findall(r"docs/[\w/-]+\.md", code))
    assert cited
    assert [path for path in cited if not (ROOT / path).exists()] == []


def missing_from_the_reference(names):
    code = " ".join(re.findall(r"`([^`]+)`", prose(ROOT / "docs" / "api.md")))
    return {name for name in names if not name.startswith("_")} - set(re.findall(r"\w+", code))


def parameters(function):
    return set(inspect.signature(function).parameters) - {"self"}


def members(cls):
    """Yield the methods and properties that lipext defines on a class, and their parameters."""
    for base in cls.__mro__:
        if base.__module__.startswith("lipext"):
            for name, member in vars(base).items():
                if isinstance(member, property):
                    yield name
                elif inspect.isfunction(member) and not name.startswith(("_", "set_")):
                    yield from (name, *parameters(member))


@pytest.mark.parametrize("module", MODULES)
def test_the_reference_has_every_public_name_and_parameter(module):
    module = getattr(lipext, module) if module else lipext
    names = set(module.__all__) - set(MODULES)
    for value in [getattr(module, name) for name in names]:
        if not (inspect.isclass(value) and issubclass(value, Exception)):
            names |= parameters(value)
        if inspect.isclass(value):
            names.update(members(value))
    assert missing_from_the_reference(names) == set()


def test_the_reference_has_every_fitted_attribute():
    X = np.random.default_rng(0).normal(size=(200, 2))
    model = lipext.LogisticRegression(inference=True, random_state=0).fit(X, X[:, 0] > 0)
    assert missing_from_the_reference(name for name in dir(model) if name.endswith("_")) == set()
