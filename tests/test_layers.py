"""Policy reaches records and randomness through the kernel's public methods alone."""

import ast
import inspect
from functools import cache, partial
from graphlib import TopologicalSorter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lipext
from lipext._trusted.kernel import Kernel
from tests.api.estimators.tables import EVERY_KIND, table_for

ROOT = Path(lipext.__file__).parent
POLICY = ("_policy", "_localization")
ABOVE_TRUSTED = ("_api", *POLICY)
ABOVE_SOLVERS = (*ABOVE_TRUSTED, "_trusted.kernel", "_trusted.noise", "_trusted.frames")
SOLVERS = ("certificates", "closed_form", "records", "losses", "domains", "tables")
#: What each folder may not import.
FORBIDDEN = {
    "_policy": ("_api",),
    "_localization": ("_api", "_policy"),
    "_trusted": ABOVE_TRUSTED,
    "_search": ABOVE_SOLVERS,
    **{f"_trusted/{name}": ABOVE_SOLVERS for name in SOLVERS},
    "_trusted/noise": ("_search", "_trusted.kernel", *(f"_trusted.{name}" for name in SOLVERS)),
}
NOISE = {"add_laplace", "add_cube", "add_coordinate_laplace", "draw_laplace", "select"}
HANDLES = {"Entropy", "Table", "Whole", "Ledger", "certified_point", "minimization", "tallies"}
KERNEL_STATE = {"_rows", "_ledger", "_entropy", "_persons", "_order", "_part", "_between"}


def modules(*folders):
    paths = sorted(path for folder in folders for path in (ROOT / folder).rglob("*.py"))
    return {name_of(path): tree_of(path) for path in paths}


@cache
def tree_of(path):
    return ast.parse(path.read_text(encoding="utf-8"))


def name_of(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


def imports(tree):
    """Yield the full name of everything imported, also inside functions."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("folder", FORBIDDEN)
def test_no_layer_imports_one_above_it(folder):
    above = tuple(f"lipext.{name}." for name in FORBIDDEN[folder])
    found = [(m, name) for m, tree in modules(folder).items() for name in imports(tree)]
    assert [(m, name) for m, name in found if f"{name}.".startswith(above)] == []


def test_only_the_kernel_draws_noise_or_touches_its_state():
    for name, tree in modules(".").items():
        if not name.startswith(("lipext._trusted.kernel", "lipext._trusted.noise")):
            ours = {each.rpartition(".")[2] for each in imports(tree) if ".noise" in each}
            assert not ours & NOISE, name
            reached = {
                node.attr
                for node in ast.walk(tree)
                if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") != "self"
            }
            assert not reached & KERNEL_STATE, name


def test_policy_holds_no_table_no_entropy_and_no_way_to_keep_a_record():
    for name, tree in modules(*POLICY).items():
        assert not {each.rpartition(".")[2] for each in imports(tree)} & HANDLES, name
        for node in ast.walk(tree):
            assert not isinstance(node, ast.Global | ast.Nonlocal), name
            assert not (isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Kernel")


def test_no_modules_import_each_other_in_a_circle():
    trees = modules("_trusted", "_search", *POLICY)

    def source(name):
        return name if name in trees else name.rpartition(".")[0]

    graph = {name: set(map(source, imports(tree))) - {name} for name, tree in trees.items()}
    assert set(TopologicalSorter(graph).static_order()) >= set(trees)


MECHANISMS = {
    "means",
    "second_moments",
    "histogram",
    "elect",
    "quantile",
    "level",
    "split",
    "crossing",
}


def homes(function):
    """Yield the modules of a function, and of all the functions and objects that it holds."""
    if isinstance(function, partial):
        for each in (function.func, *function.args):
            yield from homes(each)
    elif inspect.ismethod(function):
        yield type(function.__self__).__module__
    elif callable(function):
        yield function.__module__


@pytest.mark.parametrize("kind", EVERY_KIND)
@pytest.mark.parametrize("epsilon", [0.3, 10.0])
def test_only_trusted_functions_see_records(kind, epsilon, monkeypatch):
    seen = set()
    for name in (*MECHANISMS, "map", "map_with_counts"):
        method = getattr(Kernel, name)

        def noting(self, function, *arguments, original=method, **options):
            seen.update(homes(function))
            return original(self, function, *arguments, **options)

        monkeypatch.setattr(Kernel, name, noting)
    X, y = table_for(kind, 4000)
    X = pd.DataFrame(np.tile(X, 1 if epsilon > 1 else 3)).rename(columns=str).assign(word="text")
    options = {"inference": True} if "inference" in kind().get_params() else {}
    for extra in ({}, options):
        kind(epsilon=epsilon, nan_policy="impute", random_state=0, **extra).fit(
            X, y, np.ones(len(y))
        )
    assert "lipext._trusted.rows.linear" in seen
    assert not [home for home in seen if not home.startswith(("lipext._trusted.", "numpy"))]
