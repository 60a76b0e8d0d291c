"""Policy reaches records and randomness through the kernel's public methods alone."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import lipext

ROOT = Path(lipext.__file__).parent
POLICY = ("_fitting", "_policy", "_localization")
ABOVE_TRUSTED = ("_api", *POLICY)
ABOVE_SOLVERS = (*ABOVE_TRUSTED, "_trusted.kernel", "_trusted.noise", "_trusted.frames")
SOLVERS = ("certificates", "closed_form", "records", "losses", "domains", "tables")
#: What each folder may not import.
FORBIDDEN = {
    **dict.fromkeys(POLICY, ("_api",)),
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
    return {name_of(path): ast.parse(path.read_text(encoding="utf-8")) for path in paths}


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
