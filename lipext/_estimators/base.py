"""What all estimators share: validation, the budget, and the linear prediction."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from lipext import _validation
from lipext._estimators import columns, known
from lipext._estimators.allocation import Shape, allocate
from lipext._estimators.columns import Reader
from lipext._estimators.design import Raw
from lipext._estimators.pipeline import Fit
from lipext._localization.plan import PRIVACY_UNIT
from lipext._localization.progress import progress_bar
from lipext._privacy import Budget, Entropy
from lipext._storage import files
from lipext._storage.estimators import encode_estimator
from lipext._tables import Table, is_dask
from lipext._types import Array, Index
from lipext.solvers._closed_form import check_dim

_NAN_ADVICE = (
    "Fill missing values by a public rule, or fit with nan_policy='omit'. Dropping their rows "
    "yourself would make the number of records depend on the data"
)


class PrivateLinearModel(BaseEstimator):  # type: ignore[misc]
    """A linear model fitted under pure ε-differential privacy."""

    epsilon: float
    fit_intercept: bool
    centers: Any
    scales: Any
    nan_policy: str
    budget: Budget | None
    random_state: Any
    n_jobs: int | None
    progress: bool
    coef_: Array
    intercept_: Any

    def save(self, file: files.File) -> None:
        """Write the model as JSON, to a path or an open text file. `lipext.load` opens it."""
        check_is_fitted(self)
        kind = next(c for c in type(self).__mro__ if c.__module__.startswith("lipext."))
        files.write(file, kind.__name__, self.plan_, encode_estimator(self))

    def _check_parameters(self) -> None:
        _validation.epsilon(self.epsilon)
        _validation.one_of("nan_policy", self.nan_policy, ("raise", "omit"))
        _validation.jobs(self.n_jobs)
        for name in ("fit_intercept", "progress"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise TypeError(f"{name} must be True or False, got {getattr(self, name)!r}")
        if self.budget is not None:
            _validation.instance("budget", self.budget, Budget, "lipext.Budget(1.0)")
            self.budget.check(self.epsilon)

    @contextmanager
    def _fitting(
        self,
        X: Any,
        y: Any,
        read_target: Callable[[Any], Array],
        *,
        classes: int = 0,
        target: tuple[Any, Any] | None = None,
        calibrated: bool = False,
    ) -> Iterator[Fit]:
        """Check the data, charge the budget and yield the fit. If it ends, store what is public."""
        validate_data(copy.copy(self), _header(X), skip_check_array=True)
        described, intercept = columns.describe(X), bool(self.fit_intercept)
        categories = {i: column.levels for i, column in enumerate(described) if column.is_nominal}
        reader = Reader(described, categories, baseline=intercept)
        width = sum(map(reader.width, range(len(described))))
        check_dim(width + intercept)
        public = known.gather(reader, self.centers, self.scales, target, intercept)
        entropy = Entropy(self.random_state)
        table = self._checked_table(X, y, reader, read_target, labelled=classes > 0)
        shape = Shape(
            size=table.size,
            columns=width,
            unscaled=public.unscaled,
            target_unscaled=target is not None and bool(np.isnan(public.scales[-1])),
            calibrated=calibrated,
            omits=self.nan_policy == "omit",
            classes=classes,
            intercept=intercept,
            epsilon=float(self.epsilon),
        )
        allocation = allocate(shape)
        plan = allocation.plan
        if self.budget is not None:
            self.budget.spend(self.epsilon)
        with _finishing_bar(len(plan.spends), bool(self.progress)) as advance:
            yield Fit(
                table=table,
                known=public,
                allocation=allocation,
                entropy=entropy,
                advance=advance,
                n_jobs=self.n_jobs,
            )
        validate_data(self, _header(X), skip_check_array=True)
        self.categories_, self.plan_ = categories, plan
        self.epsilon_, self.privacy_unit_ = plan.epsilon, PRIVACY_UNIT

    def _checked_table(
        self, X: Any, y: Any, reader: Reader, read_target: Callable[[Any], Array], labelled: bool
    ) -> Table[Raw]:
        """Return the records. With nan_policy="omit", any NaN in a row makes its target NaN."""
        if not is_dask(y):
            with np.errstate(all="ignore"):
                y, read_target = read_target(y), np.asarray
        table = Table.of(X, y).map(lambda chunk: (reader(chunk[0]), read_target(chunk[1])))
        faults = table.sum(partial(_faults, labelled))
        omit = self.nan_policy == "omit"
        _refuse("X", faults[:2], omit)
        _refuse("y", faults[2:4], omit)
        if faults[4]:
            raise ValueError("y contains labels that are not among the classes")
        return table.map(_blank_incomplete) if omit else table

    def _linear(self, X: Any, *, allow_nan: bool = True) -> Array:
        """Return X @ coef_.T + intercept_."""
        check_is_fitted(self)
        X = columns.as_matrix(X)
        validate_data(self, _header(X), skip_check_array=True, reset=False)
        categories, coefficients = self.categories_, self.coef_.T
        extra = sum(len(levels) - 1 for levels in categories.values())
        baseline = len(coefficients) < self.n_features_in_ + extra
        reader = Reader(columns.describe(X, categories), categories, baseline)
        intercept = self.intercept_

        def predict(chunk: Any) -> tuple[Array, Index]:
            values = reader(chunk[0])
            scores = values @ coefficients
            if np.isnan(scores).any():  # Terms of opposite sign may have overflowed.
                rescued = (values.astype(float) * 2.0**-600 @ coefficients) * 2.0**600
                scores = np.where(np.isnan(scores), rescued, scores)
            return scores + intercept, _not_finite(values)

        scores, faults = zip(*Table.of(X).collect(predict), strict=True)
        _refuse("X", np.sum(faults, axis=0), allow_nan and self.nan_policy == "omit")
        return np.concatenate(scores)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.nan_policy == "omit"
        return tags


@contextmanager
def _finishing_bar(total: int, shown: bool) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances a bar, which ends full even if the fit skips lines."""
    done: list[int] = []
    with progress_bar(total, shown) as advance:

        def record(steps: int) -> None:
            for _ in range(steps):
                done.append(1)
                advance(1)

        yield record
        record(total - len(done))


def _header(X: Any) -> Any:
    """Return something with the column names and width of X that scikit-learn can inspect."""
    if not is_dask(X):
        return X
    if not columns.is_frame(X):
        return np.empty((0, X.shape[1]))
    import pandas

    return pandas.DataFrame(columns=X.columns)


def _not_finite(values: Array) -> Index:
    """Count NaN and infinity."""
    if values.dtype.kind != "f" or np.isfinite(values).all():
        return np.zeros(2, dtype=int)
    return np.array([np.isnan(values).sum(), np.isinf(values).sum()])


def _faults(labelled: bool, chunk: Raw) -> Index:
    foreign = labelled and (chunk[1] < 0).any()
    return np.concatenate([_not_finite(chunk[0]), _not_finite(chunk[1]), [foreign]])


def _refuse(name: str, faults: Index, allow_nan: bool) -> None:
    if faults[0] and not allow_nan:
        raise ValueError(f"Input {name} contains NaN. {_NAN_ADVICE}")
    if faults[1]:
        raise ValueError(f"Input {name} contains infinity or a value too large for float64")


def _blank_incomplete(chunk: Raw) -> Raw:
    return chunk[0], np.where(np.isnan(chunk[0]).any(axis=1), np.nan, chunk[1])
