"""Notices the tools of scikit-learn that would misuse an estimator in silence.

They tell an estimator nothing of themselves, so it looks at who is calling it.
"""

from collections.abc import Iterator, Mapping
from itertools import islice
from numbers import Integral
from types import FrameType
from typing import Any, Self

from sklearn import get_config
from sklearn.feature_selection import RFE, SelectFromModel, SequentialFeatureSelector

from lipext._trusted.frames.schema import Encoding
from lipext._trusted.noise.seeds import callers
from lipext._types import Array

_SELECTORS = "sklearn.feature_selection."
_TOOLS = ("sklearn.model_selection.", _SELECTORS)
#: For these methods, `cross_val_predict` replaces each label by its rank among the labels in y.
_RANKING_METHODS = ("decision_function", "predict_proba", "predict_log_proba")

_LOST_GROUPS = (
    "scikit-learn gave groups= to its splitter alone, so this fit would protect records and not "
    "persons. To protect persons, call sklearn.set_config(enable_metadata_routing=True) and the "
    "estimator's set_fit_request(groups=True), and pass groups= to a search's fit, or "
    "params={'groups': ...} to a function such as cross_val_score. If the groups are not persons, "
    "leave them out and pass the folds: cv=list(splitter.split(X, y, groups))"
)
_WRONG_COLUMNS = (
    "scikit-learn's selector would pick the wrong columns, since {}. Give it numbers alone: encode "
    "such columns first, with OneHotEncoder(categories=...) and their public levels"
)
_ONE_FOR_EACH_LEVEL = "coef_ has an entry for each level of a categorical or text column"


class ToolGuard:
    """A mixin that stands before `FittedLinearModel`. `fit` calls `_check_tools`."""

    categories: Any

    @property
    def coef_(self) -> Array:
        """The coefficients. A selector is refused them unless there is one for each column."""
        if "coef_" not in vars(self):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute 'coef_'")
        model: Any = self
        (reader,) = islice(callers(), 2, 3)
        if _module(reader).startswith(_SELECTORS) and not _is_one_to_one(model._encoding()):
            raise ValueError(_WRONG_COLUMNS.format(_ONE_FOR_EACH_LEVEL))
        return vars(self)["coef_"]  # type: ignore[no-any-return]

    @coef_.setter
    def coef_(self, value: Array) -> None:
        vars(self)["coef_"] = value

    @coef_.deleter
    def coef_(self) -> None:
        if "coef_" not in vars(self):
            raise AttributeError("coef_")
        del vars(self)["coef_"]

    def __sklearn_clone__(self) -> Self:
        """Mark a clone that is made for a tool with groups: it may be fitted in another process."""
        twin = super().__sklearn_clone__()  # type: ignore[misc]
        frames = list(_tool_frames())
        if frames and (vars(self).get("_expects_groups") or any(map(_has_groups, frames))):
            twin._expects_groups = True
        return twin

    def _check_tools(self, groups: Any, encoding: Encoding) -> None:
        """Refuse a fit that a tool would misuse. Call it before the budget is charged."""
        # With routing, scikit-learn itself makes the user say whether the estimator wants groups.
        is_routed = get_config()["enable_metadata_routing"]
        if vars(self).pop("_expects_groups", False) and groups is None and not is_routed:
            raise ValueError(_LOST_GROUPS)
        for tool in (frame.f_locals.get("self") for frame in _tool_frames()):
            drops_columns = isinstance(tool, RFE | SequentialFeatureSelector)
            if drops_columns and any(isinstance(key, Integral) for key in self.categories or ()):
                cause = "it drops columns, which moves the positions that categories= names"
                raise ValueError(_WRONG_COLUMNS.format(cause))
            reads_coef = isinstance(tool, RFE | SelectFromModel) and not callable(
                tool.importance_getter
            )
            if reads_coef and not _is_one_to_one(encoding):
                raise ValueError(_WRONG_COLUMNS.format(_ONE_FOR_EACH_LEVEL))


def count_of_ranks() -> int | None:
    """Return how many labels `cross_val_predict` has replaced by their ranks, if it has."""
    for frame in callers():
        if _module(frame) == "sklearn.multiclass":  # Its members get labels of its own making.
            break
        arguments = frame.f_locals if _module(frame).startswith(_TOOLS) else {}
        if arguments.get("method") in _RANKING_METHODS and arguments.get("y") is not None:
            return int(arguments["y"].max()) + 1
    return None


def _module(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


def _tool_frames() -> Iterator[FrameType]:
    return (frame for frame in callers() if _module(frame).startswith(_TOOLS))


def _has_groups(frame: FrameType) -> bool:
    """Whether a tool was given groups. The thread that feeds workers sees only `routed_params`."""
    found = frame.f_locals
    for_splitter = (found.get("routed_params") or {}).get("splitter", {}).get("split", {})
    places = dict(found), found.get("params"), for_splitter
    return any(isinstance(place, Mapping) and place.get("groups") is not None for place in places)


def _is_one_to_one(encoding: Encoding) -> bool:
    """Whether every column has exactly one coefficient, whichever levels of text a fit keeps."""
    return not encoding.text and all(n - encoding.baseline == 1 for n in encoding.level_counts)
