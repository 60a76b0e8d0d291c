"""Whatever a release stored opens today, and does what that release recorded. See `freeze`."""

import functools
import io
import json
import pickle
import re
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone

import lipext
from lipext._api.storage import old_pickles
from tests.api.storage import catalogue
from tests.api.storage.behaviour import minimiser, observe
from tests.api.storage.freeze import LEDGER


def unpacked(path):
    with tarfile.open(path) as archive:
        return {entry.name: archive.extractfile(entry).read() for entry in archive}


#: By release and name, the content of each frozen file.
FILES = {
    int(path.parent.name.removeprefix("version_")): unpacked(path)
    for path in sorted(Path(__file__).parent.glob("version_*/objects.tar.xz"))
}
NUMBER = r"\d[\d.]*(?:e[+-]\d+)?"


class Unpickler(pickle.Unpickler):
    """Supplies the ledger's path, and notes the names that it looks up."""

    def __init__(self, content, ledger="missing.ledger"):
        super().__init__(io.BytesIO(content))
        self.ledger, self.names = ledger, set()

    def persistent_load(self, _):
        return str(self.ledger)

    def find_class(self, module, name):
        self.names.add((module, name))
        return super().find_class(module, name)


def opened(version, name, ledger="missing.ledger"):
    return Unpickler(FILES[version][name], ledger).load()


def expected(version, name):
    return json.loads(FILES[version][Path(name).stem.removesuffix(".used") + ".expected"])


def each(*patterns):
    found = [
        (version, name)
        for version, files in FILES.items()
        for name in files
        if any(Path(name).match(pattern) for pattern in patterns)
    ]
    assert found, patterns
    return pytest.mark.parametrize(("version", "name"), found)


def assert_agrees(seen, recorded, where="", tolerance=1e-9):
    """Assert that all that was recorded is still seen. A later release may add entries."""
    if isinstance(recorded, dict):
        assert seen.keys() >= recorded.keys(), where
        for key, value in recorded.items():
            assert_agrees(seen[key], value, f"{where}/{key}", tolerance)
    elif isinstance(recorded, list):
        assert len(seen) == len(recorded), where
        for index, value in enumerate(recorded):
            assert_agrees(seen[index], value, f"{where}/{index}", tolerance)
    elif where.endswith("__str__"):  # A printed plan keeps its figures. Its words may improve.
        assert re.findall(NUMBER, seen) == re.findall(NUMBER, recorded), where
    elif "/summary/" in where and isinstance(recorded, str):  # Its seeding was not recorded.
        old, new = r"pure differential privacy, (epsilon = \d+)", r"\1, if no seed was used"
        assert seen == re.sub(old, f"{new} (not recorded)", recorded), where
    elif isinstance(recorded, float):
        assert seen == pytest.approx(recorded, rel=1e-9, abs=tolerance, nan_ok=True), where
    else:
        assert seen == recorded, where


@pytest.fixture
def ledger(version, tmp_path):
    if LEDGER in FILES[version]:
        (tmp_path / LEDGER).write_bytes(FILES[version][LEDGER])
    return tmp_path / LEDGER


@each("*.pickle")
def test_a_pickle_behaves_as_it_did(version, name, ledger):
    thing, recorded = opened(version, name, ledger), expected(version, name)
    assert_agrees(observe(thing), recorded["pickle"])
    assert_agrees(observe(pickle.loads(pickle.dumps(thing))), recorded["pickle"])
    if "minimiser" in recorded:
        assert_agrees(observe(minimiser(thing)), recorded["minimiser"], tolerance=0.01)


@each("*.json")
def test_so_does_a_saved_file(version, name):
    model = lipext.load(io.StringIO(FILES[version][name].decode()))
    assert_agrees(observe(model), expected(version, name)["file"])


@each("*Regress* array.pickle", "*Regress* array.json", "few rows.pickle", "few rows.json")
def test_an_old_estimator_has_unbounded_scores_and_says_if_it_is_a_constant(version, name):
    is_file = name.endswith(".json")
    model = lipext.load(io.BytesIO(FILES[version][name])) if is_file else opened(version, name)
    assert model.score_bounds_.tolist() == [-np.inf, np.inf]
    if name.startswith("few rows"):
        assert model.fallback_.startswith("n is too small")
    else:
        assert model.fallback_ is None


@each("* unfitted.pickle", "* array.pickle")
def test_an_estimator_fits_as_a_new_one_does(version, name):
    model, kind = opened(version, name), name.split()[0]
    new = getattr(lipext, kind)(epsilon=20.0, random_state=0)
    assert clone(model).get_params() == new.get_params()
    data = catalogue.X[:500], catalogue.target(kind)[:500]
    assert np.array_equal(model.fit(*data).coef_, new.fit(*data).coef_)


@functools.cache
def new_problems():
    return dict(catalogue.problems(max(FILES)))


@each("Problem *.pickle")
def test_a_problem_solves_as_a_new_one_does(version, name):
    old, new = opened(version, name), new_problems()[name.partition(".")[0]]
    data = catalogue.X[:500], catalogue.Y[:500]
    ours, theirs = (problem.solve(*data, epsilon=1e4, random_state=0).w for problem in (old, new))
    assert old.domain.contains(ours)
    assert_agrees(observe(ours), observe(theirs), tolerance=0.02)


@pytest.mark.parametrize("schedule", ["auto", "localized", "paper"])
@each("Polytope.pickle", "Declared lens.pickle", "Ellipsoid.pickle", "Ball localized.pickle")
def test_a_domain_serves_every_schedule(version, name, schedule):
    problem = lipext.Problem(lipext.losses.Absolute(), opened(version, name))
    data = catalogue.X[:1000], catalogue.Y[:1000]
    release = problem.solve(*data, epsilon=5.0, schedule=schedule, random_state=0)
    assert release.plan.steps
    assert problem.domain.contains(release.w)


@each("Plan smooth *.pickle", "Plan kinked *.pickle")
def test_a_plan_can_still_be_followed(version, name):
    plan = opened(version, name)
    problem = dict(catalogue.planners())[" ".join(name.split()[1:-1])]
    release = problem.solve(catalogue.X, catalogue.Y, epsilon=1.0, schedule=plan, random_state=0)
    assert release.plan == plan
    assert problem.domain.contains(release.w)


@each("Budget.pickle")
def test_a_pickled_budget_still_refuses_to_spend(version, name):
    with pytest.raises(lipext.BudgetExceededError, match="pickled"):
        opened(version, name).spend(0.1)


@each("Budget ledger.pickle")
def test_a_ledger_keeps_its_charges_and_takes_more(version, name, ledger):
    assert_agrees(observe(lipext.Budget(5.0, ledger)), expected(version, name)["pickle"])
    opened(version, name, ledger).spend(2 / 3)
    assert lipext.Budget(5.0, ledger).spent == 2
    with pytest.raises(lipext.BudgetExceededError):
        opened(version, name, ledger).spend(3.5)


def names_in_pickles():
    names = set()
    for files in FILES.values():
        for name in (name for name in files if name.endswith(".pickle")):
            (reader := Unpickler(files[name])).load()
            names |= reader.names
    return names


def test_the_table_of_old_names_is_what_the_pickles_name():
    listed = {(module, n) for module, names in old_pickles.old_modules().items() for n in names}
    assert listed == {pair for pair in names_in_pickles() if pair[0].startswith("lipext")}


def test_the_pickles_hold_no_object_of_pandas_cvxpy_or_scikit_learn():
    """Those libraries do not promise to open the pickles of their other releases."""
    packages = {module.partition(".")[0] for module, _ in names_in_pickles()}
    assert packages <= {"builtins", "datetime", "lipext", "numpy", "scipy", "tests"}


def test_an_old_module_offers_its_old_names_only():
    with pytest.raises(AttributeError):
        pickle.loads(b"clipext._problem\nPlan\n.")
    with pytest.raises(ModuleNotFoundError):
        pickle.loads(b"clipext._problems\nProblem\n.")


@pytest.mark.parametrize(
    ("name", "heavy"),
    [("Polytope localized", []), ("Release kinked auto", []), ("LinearSVC array", ["sklearn"])],
)
def test_a_pickle_opens_before_lipext_is_imported_and_loads_only_what_it_needs(name, heavy):
    program = (
        "import pickle, sys; pickle.load(sys.stdin.buffer);"
        "print(*sorted({'cvxpy', 'sklearn'} & set(sys.modules)))"
    )
    result = subprocess.run(
        [sys.executable, "-W", "error", "-c", program],
        input=FILES[1][f"{name}.pickle"],
        stdout=subprocess.PIPE,
        cwd=Path(lipext.__file__).parents[1],
        check=True,
    )
    assert result.stdout.decode().split() == heavy
