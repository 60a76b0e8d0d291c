"""The private classifiers."""

from collections.abc import Mapping, Sized
from dataclasses import KW_ONLY
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_expit, log_softmax
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from lipext import _validation
from lipext._api.estimators.base import PrivateLinearModel
from lipext._api.estimators.intervals import IntervalsMixin
from lipext._api.estimators.parameters import CLASSIFIER, documented, parameters
from lipext._api.estimators.tools import count_of_ranks
from lipext._policy.families.base import Family
from lipext._policy.families.hinge import Hinge
from lipext._policy.families.logistic import Logistic
from lipext._trusted.frames import inputs, targets
from lipext._trusted.frames.voters import Voters
from lipext._types import Array

#: Past 24 classes each takes a fit of its own, over all the records.
_MOST_CLASSES = 1024


@parameters
class Classifier(ClassifierMixin, PrivateLinearModel):  # type: ignore[misc]
    """What classifiers share. One of them needs only a `_family`."""

    _: KW_ONLY
    classes: Any = None
    class_weight: Any = None

    def _target(self, y: Any, voters: Voters | None = None) -> targets.Target:
        _check_count(self.classes)  # Before they are listed and sorted.
        classes = targets.find_classes(y, self.classes, voters)
        _check_count(classes)
        if self.classes is not None:
            classes = _as_written_in(y, classes)
        return targets.labels(y, classes)

    def _target_facts(self, target: targets.Target) -> dict[str, Any]:
        classes = np.asarray(target.classes)
        if self.classes is not None:  # The weights go by label, even where y holds ranks.
            classes = targets.find_classes(target.values, self.classes)
        return {"classes": len(classes), "class_weight": _class_weight(self.class_weight, classes)}

    def decision_function(self, X: Any) -> Array:
        """Return each row's score: for the second of two classes, or else for every class."""
        scores = self._linear(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> NDArray[Any]:
        """Return the label with the highest score. Only nan_policy="impute" accepts blanks."""
        best = _best(self._linear(X, allow_nan=False))
        return np.asarray(self.classes_[best])

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy on the rows that `nan_policy` does not omit. It is not private."""
        check_is_fitted(self)
        inputs.check_alignment(X, y=y, sample_weight=sample_weight)
        target = targets.labels(inputs.as_vector(y, "y", warn=False), self.classes_)
        scores, truth, weights = self._scored(X, target, sample_weight)
        return float(np.average(_best(scores) == truth, weights=weights))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = True  # On a few hundred rows, noise rules out a good one.
        return tags


def _check_count(classes: Any) -> None:
    if isinstance(classes, Sized) and len(classes) > _MOST_CLASSES:
        raise ValueError(
            f"the classes are past the limit of {_MOST_CLASSES:,}. Each takes a fit of its own and "
            "a share of epsilon, so merge rare ones by a public rule. For a numeric target, use a "
            "regressor"
        )


def _as_written_in(y: Any, classes: NDArray[Any]) -> NDArray[Any]:
    """Return the declared classes, or their ranks if `cross_val_predict` has put ranks in y."""
    ranks, count = np.arange(len(classes)), count_of_ranks()
    if count is not None:
        if count != len(classes):
            raise ValueError(
                "cross_val_predict numbers the labels that it finds in y, so with this method "
                "classes= must list exactly those"
            )
        return ranks
    is_integer = isinstance(y, np.ndarray) and y.dtype.kind in "iu"
    if is_integer and classes.dtype.kind == "U" and not any(map(_is_integer, classes)):
        raise ValueError(
            "y holds integers, and classes= lists none. An ensemble such as VotingClassifier or "
            "StackingClassifier numbers the labels: give its members classes=range(k)"
        )
    return classes


def _is_integer(label: str) -> bool:
    return label.strip().lstrip("-").isdecimal()


def _best(scores: Array) -> NDArray[np.intp]:
    return (scores[:, 0] > 0).astype(np.intp) if scores.shape[1] == 1 else scores.argmax(axis=1)


def _class_weight(given: Any, classes: NDArray[Any]) -> Array | str | None:
    """Return None, "balanced", or a weight for each class, which is 1 unless it is given."""
    if given is None or (isinstance(given, str) and given == "balanced"):
        return given
    if not isinstance(given, Mapping):
        raise ValueError(f"class_weight must be None, 'balanced' or a dict by label, got {given!r}")
    weights = np.ones(len(classes))
    for label, place in zip(given, targets.places_among(list(given), classes), strict=True):
        if place < 0:
            raise ValueError(f"class_weight names {label!r}, which is not among the classes")
        weights[place] = _validation.non_negative(f"class_weight[{label!r}]", given[label])
    if not weights.any():
        raise ValueError("class_weight must be positive for at least one class")
    return weights


@documented(CLASSIFIER)
class LinearSVC(Classifier):
    """A support vector machine with the hinge loss on raw columns, under pure ε-DP.

    Parameters
    ----------
    """

    def _family(self) -> Family:
        return Hinge()


@documented(CLASSIFIER)
@parameters
class LogisticRegression(IntervalsMixin, Classifier):
    """Logistic regression on raw columns, under pure ε-differential privacy.

    Three or more classes share one multinomial fit, and `multi_class_` is then "multinomial". It is
    "ovr" where each class is fitted against the rest: past 24 classes or 2,048 weights, and in
    models of format version 1.

    Parameters
    ----------
    """

    _: KW_ONLY
    inference: bool = False

    def _family(self) -> Family:
        return Logistic()

    def _target_facts(self, target: targets.Target) -> dict[str, Any]:
        facts = super()._target_facts(target)
        if self.inference and facts["classes"] > 2:
            raise ValueError(
                f"inference=True needs two classes, and y has {facts['classes']}. Fit each class "
                "against a baseline class instead, with a part of epsilon for each"
            )
        if self.inference and isinstance(facts["class_weight"], str):
            raise ValueError(
                "inference=True cannot use class_weight='balanced', whose noisy counts would "
                "shift the intercept. Give the weights as a dict"
            )
        return facts

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"multi_class_": "ovr"} | state if "coef_" in state else state)

    def predict_log_proba(self, X: Any) -> Array:
        """Return the logarithm of `predict_proba`."""
        scores = np.clip(self._linear(X), -1e300, 1e300)
        with np.errstate(all="ignore"):
            if scores.shape[1] == 1:
                return np.asarray(log_expit(np.hstack([-scores, scores])))
            logs = scores if self.multi_class_ == "multinomial" else log_expit(scores)
            return np.asarray(log_softmax(logs, axis=1))

    def predict_proba(self, X: Any) -> Array:
        """Return each row's probability of each class, in the order of `classes_`."""
        with np.errstate(under="ignore"):
            return np.exp(self.predict_log_proba(X))
