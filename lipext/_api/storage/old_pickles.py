"""Lets `pickle` find today's classes under the names that earlier releases gave them.

A pickle names the private module that defined each class. `install` gives every such module a
stand-in, which imports nothing until one of its names is asked for.

A public class is found by its public name, so it may move freely. When a private one moves, change
its key in `HOMES`. When its attributes change, give it a `__setstate__` or class-level defaults.
"""

import sys
from collections import defaultdict
from functools import partial
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import module_from_spec
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from lipext._trusted.domains.base import Delegating, describe
from lipext._trusted.domains.localized import Localized

#: For each of today's modules, what old pickles look for there: an old module, then its names.
#: A key "module:Name" is for a class that has been renamed. All modules are within `lipext`.
HOMES = {
    "": [
        "_errors BudgetExceededError CertificationError LedgerError LipextError ModelError",
        "_errors PrivacyLeakWarning",
        "_estimators.classifiers LinearSVC LogisticRegression",
        "_estimators.log_link GammaRegressor PoissonRegressor TweedieRegressor",
        "_estimators.regressors HuberRegressor LinearRegression QuantileRegressor",
        "_loading load",
        "_localization.moment MomentBound",
        "_localization.plan Plan",
        "_privacy.budget Budget",
        "_problem Problem",
        "_release Release",
    ],
    "domains": [
        "domains._ball Ball",
        "domains._base Domain",
        "domains._black_box BlackBox",
        "domains._box Box",
        "domains._declared Declared",
        "domains._ellipsoid Ellipsoid",
        "domains._polytope Polytope",
        "domains._simplex L1Ball Simplex",
    ],
    "losses": [
        "losses._base Loss",
        "losses._black_box BlackBox",
        "losses._checker check_oracle",
        "losses._declared._loss Declared",
        "losses._linear Absolute Affine EpsilonInsensitive Hinge Huber Logistic Pinball ReLU",
        "losses._linear Squared",
        "losses._max_affine MaxAffine",
    ],
    "solvers": [
        "solvers._any_function adaptive_subgradient",
        "solvers._certificates.objective Minimum",
        "solvers._objective Minimum",
        "solvers._public Evaluation evaluate_extension minimize_extension",
        "solvers._subgradient.any_function adaptive_subgradient",
    ],
    "theory": [
        "theory._instances Instance packing two_point",
        "theory._rates lower_rate sample_size upper_rate",
    ],
    "_api.estimators.intervals": ["_estimators.summary Summary"],
    "_api.storage.old_pickles:_StoredLocalized": ["domains._localized Localized"],
    "_localization.plan": [
        "_localization.choices LengthChoice LevelChoice NormChoice",
        "_localization.phases Phase Spend",
        "_localization.plan Phase Spend",
    ],
    "_search.projections.batch": [
        "domains._conic.batch CutBall",
        "domains._conic.cut_balls BatchProjector",
    ],
    "_search.projections.interior_point:ScaledProgram": ["domains._conic.program Program"],
    "_trusted.budget": ["_privacy.budget Charge _attached _detached"],
    "_trusted.certificates.steep_records": ["solvers._certificates.steep_records NotFiniteError"],
    "_trusted.cones": ["_cones Cone ConeSet"],
    "_trusted.domains.base": ["domains._base Delegating"],
    "_trusted.domains.composite": ["domains._moved _Moved", "domains._product Product"],
    "_trusted.domains.conic.conic_set": [
        "domains._conic.body Body",
        "domains._conic.certificate Certificate",
        "domains._conic.conic_set ConicSet",
    ],
    "_trusted.domains.conic.form": ["domains._conic.form Form"],
    "_trusted.domains.conic.rational": ["domains._conic.rational RationalSet"],
    "_trusted.domains.euclidean": ["domains._euclidean EuclideanBall"],
    "_trusted.domains.convex_set": ["domains._base Geometry", "domains._geometry Geometry"],
    "_trusted.domains.spectral": ["domains._spectral Spectral"],
    "_trusted.kernel.steps": [
        "_kernel.steps ObjectiveStep OutputStep",
        "_localization.steps ObjectiveStep OutputStep",
    ],
    "_trusted.layout": ["_layout Layout"],
    "_trusted.losses.declared.compiler": ["losses._declared._compiler SignError"],
}


def old_modules() -> dict[str, dict[str, str]]:
    """Return, by old module and name, today's address in the form "module:Name"."""
    modules: dict[str, dict[str, str]] = defaultdict(dict)
    for home, lines in HOMES.items():
        module, _, new_name = f"lipext.{home}".rstrip(".").partition(":")
        for old_module, *names in map(str.split, lines):
            modules[f"lipext.{old_module}"] |= {n: f"{module}:{new_name or n}" for n in names}
    return dict(modules)


def install() -> None:
    """Make every old module importable, and let it find the names that have left it."""
    for name, addresses in old_modules().items():
        _provide(name)
        moved = {n: at for n, at in addresses.items() if at != f"{name}:{n}"}
        if moved and name in sys.modules:
            vars(sys.modules[name])["__getattr__"] = partial(_find, name, moved)


def _provide(name: str) -> None:
    """Put empty modules in place of `name` and its parents, wherever the source has none."""
    if name not in sys.modules:
        parent = name.rpartition(".")[0]
        _provide(parent)
        folder = Path(sys.modules["lipext"].__path__[0], *parent.split(".")[1:])
        spec = PathFinder.find_spec(name, [str(folder)])
        if spec is None or spec.origin is None:  # A folder with no `__init__` has no origin.
            sys.modules[name] = module_from_spec(ModuleSpec(name, loader=None))


def _find(module: str, addresses: dict[str, str], name: str) -> Any:
    if name not in addresses:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return resolve_name(addresses[name])


class _StoredLocalized(Localized):
    """Turns into what was stored as `Localized`: a domain in 0.1, and the set inside one in 0.2."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        parent, center, radius = state["_parent"], state["_center"], state["_radius"]
        stored: Any = Localized(parent, center, radius)
        if "_projects_in_batches" not in state:
            stored = Delegating(stored, f"{parent!r}.localize({describe(center)}, {radius:g})")
        self.__class__, self.__dict__ = type(stored), vars(stored)
