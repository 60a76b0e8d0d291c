"""What a fitted estimator holds, and how it predicts, scores and saves. No ε is spent here."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from lipext._api.storage import files
from lipext._api.storage.estimators import encode_estimator
from lipext._localization.plan import Plan
from lipext._policy.pipeline import CONSTANT_NOTE
from lipext._trusted.frames import features, hashing, inputs, records, schema
from lipext._trusted.frames.features import Fault, FeatureReader, feature_faults, refuse
from lipext._trusted.frames.records import blank_codes
from lipext._trusted.frames.schema import Encoding
from lipext._trusted.frames.targets import Target
from lipext._trusted.matrices import with_entries
from lipext._trusted.noise.seeds import SeedGuard
from lipext._trusted.tables import Table, require_rows
from lipext._types import Array, Rows

#: Multiplied by this, no finite term overflows.
_SHRINK = 2.0**-600


@dataclass(frozen=True, eq=False)
class Scorer:
    """Turns the numbers and codes of a chunk into scores.

    Attributes
    ----------
    coefficients : array of shape (width,) or (width, models)
    bounds : array of shape (2, width), optional
        Numeric columns are held within them.
    fill_values : array of shape (width,), optional
        What stands for a blank. Without them, a row that has one scores NaN.
    score_bounds : array of shape (2,), optional
        The scores are held within them.
    """

    encoding: Encoding
    coefficients: Array
    intercept: Any
    bounds: Array | None
    fill_values: Array | None
    score_bounds: Array | None

    def __call__(self, numbers: Any, codes: Any) -> Array:
        unknown = None
        if not features.is_finite(numbers) or codes.min(initial=0) < 0:
            if self.fill_values is None:
                unknown = features.incomplete(numbers, codes)
            else:
                numbers = _filled(numbers, self.fill_values[self.encoding.numeric_places])
            codes = np.where(codes < 0, blank_codes(self.encoding), codes)
        scores = self._linear(numbers)
        for place, effect in enumerate(self._effects):
            scores += effect[self._levels(codes[:, place], self.encoding.nominal[place])]
        if unknown is not None:
            scores[unknown] = np.nan
        scores = np.asarray(scores + self.intercept)
        return scores if self.score_bounds is None else scores.clip(*self.score_bounds)

    def _levels(self, codes: Any, position: int) -> Any:
        if position in self.encoding.categories:
            return codes
        return hashing.level_of(codes, self.encoding.buckets, self.encoding.text[position])

    def _linear(self, numbers: Any) -> Array:
        if self._bounds is not None:
            numbers = _clipped(numbers, *self._bounds)
        scores = numbers @ self._slopes
        if np.isnan(scores).any():  # Terms of opposite sign may have overflowed.
            rescued = (numbers.astype(np.float64) * _SHRINK @ self._slopes) / _SHRINK
            scores = np.where(np.isnan(scores), rescued, scores)
        return np.asarray(scores)

    @cached_property
    def _slopes(self) -> Array:
        if not self.encoding.nominal:
            return self.coefficients
        return self.coefficients[self.encoding.numeric_places]

    @cached_property
    def _effects(self) -> list[Array]:
        return self.encoding.effects(self.coefficients)

    @cached_property
    def _bounds(self) -> Array | None:
        if self.bounds is None or np.isinf(self.bounds).all():
            return None
        return self.bounds[:, self.encoding.numeric_places]


def _filled(numbers: Any, fill_values: Array) -> Any:
    if not sparse.issparse(numbers):
        return np.where(np.isnan(numbers), fill_values, numbers)
    return with_entries(numbers, _filled(numbers.data, fill_values[numbers.indices]))


def _clipped(numbers: Any, low: Array, high: Array) -> Any:
    if not sparse.issparse(numbers):
        return np.clip(numbers, low, high)
    if (full := np.flatnonzero((low > 0) | (high < 0))).size:  # Their zeros must move too.
        rows, columns = np.indices((numbers.shape[0], len(full))).reshape(2, -1)
        stored = numbers.tocoo()
        places = np.r_[stored.row, rows], np.r_[stored.col, full[columns]]
        numbers = sparse.csr_array((np.r_[stored.data, 0.0 * rows], places), numbers.shape)
    return with_entries(numbers, numbers.data.clip(low[numbers.indices], high[numbers.indices]))


_UNBOUNDED = (-np.inf, np.inf)
_NOTHING_LEARNT = (
    "No model of the columns was seen to beat a constant at this ε, so the model is a constant. "
    "The columns may say little of the target, or few rows may have a target and a weight. More "
    "records, a larger ε or fewer columns may help."
)


class FittedLinearModel(SeedGuard, BaseEstimator):  # type: ignore[misc]
    """A linear model in the user's units. Its state is plain attributes, which pickle anywhere."""

    nan_policy: str
    extrapolate: bool | str
    coef_: Array
    intercept_: Any
    categories_: dict[int, tuple[Any, ...]]
    plan_: Plan
    fill_values_: Array | None
    text_levels_: dict[int, dict[int, str | None]]
    #: The columns' names, if they are neither all strings nor their positions.
    _other_names: tuple[Any, ...] | None
    #: As in `Encoding`. These defaults are for pickles of version 0.2, which have neither.
    _time_kinds: tuple[Any, ...] = ()
    _old_spelling: bool = True

    @property
    def fallback_(self) -> str | None:
        """Why the model is a constant, or None if it is not. It is read off released values."""
        check_is_fitted(self, "coef_")
        if np.any(self.coef_):
            return None
        return CONSTANT_NOTE if CONSTANT_NOTE in self.plan_.notes else _NOTHING_LEARNT

    def save(self, file: files.File) -> None:
        """Write the model as JSON, to a path or an open text file. `lipext.load` opens it."""
        check_is_fitted(self)
        kind = next(c for c in type(self).__mro__ if c.__module__.startswith("lipext."))
        files.write(file, kind.__name__, self.plan_, encode_estimator(self, kind))

    def name_levels(self, names: Mapping[Any, Iterable[Any]]) -> Self:
        """Attach public names to the levels that were kept of text columns. It costs no ε.

        Parameters
        ----------
        names : dict
            For each text column, values that it could hold. They are shown in `coef_names_` and
            saved, so they must not be read from the private table. One that was pooled is ignored.
        """
        check_is_fitted(self)
        encoding = self._encoding()
        named = {position: dict(kept) for position, kept in encoding.text.items()}
        for position, given in schema.by_position("names", names, encoding.names).items():
            if position not in named:
                raise ValueError(f"{schema.label(encoding.names[position])} was not text in fit")
            if isinstance(given, str):
                raise TypeError("names must give a list of values for each column, not a string")
            found = hashing.names_by_bucket(given, encoding.buckets, encoding.old_spelling)
            for bucket, name in found.items():
                if bucket in named[position]:
                    named[position][bucket] = name
        self.text_levels_ = named
        self.coef_names_ = np.array(self._encoding().coefficient_names(), dtype=object)
        return self

    def _adopt(
        self,
        encoding: Encoding,
        plan: Plan,
        coefficients: Array,
        intercept: Any,
        bounds: Array | None = None,
        fill_values: Array | None = None,
        score_bounds: ArrayLike | None = None,
    ) -> None:
        """Set every fitted attribute but `feature_names_in_`, `classes_` and those of intervals."""
        names = encoding.names
        is_plain = hasattr(self, "feature_names_in_") or names == tuple(range(len(names)))
        self.n_features_in_, self._other_names = len(names), None if is_plain else names
        self.categories_, self.time_columns_ = dict(encoding.categories), encoding.times
        self.text_levels_ = {position: dict(kept) for position, kept in encoding.text.items()}
        self.text_buckets_ = encoding.buckets
        self._time_kinds, self._old_spelling = encoding.time_kinds, encoding.old_spelling
        self.coef_, self.intercept_ = coefficients, intercept
        self.coef_names_ = np.array(encoding.coefficient_names(), dtype=object)
        unbounded = np.repeat([[-np.inf], [np.inf]], encoding.width, axis=1)
        self.bounds_, self.fill_values_ = unbounded if bounds is None else bounds, fill_values
        self.score_bounds_ = np.array(_UNBOUNDED if score_bounds is None else score_bounds, float)
        self.plan_, self.epsilon_, self.privacy_unit_ = plan, plan.epsilon, plan.privacy_unit
        for name in {"stderr_", "degrees_of_freedom_"} & set(vars(self)):
            delattr(self, name)

    def _encoding(self) -> Encoding:
        names = getattr(self, "feature_names_in_", self._other_names or range(self.n_features_in_))
        encoding = Encoding(
            names=tuple(names),
            categories=self.categories_,
            text=self.text_levels_,
            buckets=self.text_buckets_,
            times=self.time_columns_,
            blank_level=self.fill_values_ is not None,
            time_kinds=self._time_kinds,
            old_spelling=self._old_spelling,
        )
        return encoding.with_width(self.coef_.shape[-1])

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "coef_" in state and "bounds_" not in state:  # Version 0.1 was purely linear.
            names = tuple(state.get("feature_names_in_", range(self.n_features_in_)))
            encoding = Encoding(names, self.categories_).with_width(self.coef_.shape[-1])
            self._adopt(encoding, self.plan_, self.coef_, self.intercept_)
        elif "coef_" in state and "score_bounds_" not in state:  # Version 0.2 held only columns.
            self.score_bounds_ = np.array(_UNBOUNDED)

    def __delattr__(self, name: str) -> None:
        """Deleting `coef_` resets all that was released with it, but for the intercept."""
        if name == "coef_" and "coef_" in vars(self):
            self._forget()
        super().__delattr__(name)

    def _forget(self) -> None:
        """Reset what a fit released beside `coef_` and `intercept_`."""
        encoding = self._encoding()
        encoding = replace(encoding, text={position: {} for position in encoding.text})
        fill_values = np.zeros(encoding.width) if encoding.blank_level else None
        deleted = {"intercept_", "bounds_", "score_bounds_", "coef_names_"} - set(vars(self))
        self._adopt(
            encoding, self.plan_, self.coef_, vars(self).get("intercept_"), None, fill_values
        )
        for name in deleted:
            delattr(self, name)

    def _scorer(self, X: Any) -> Scorer:
        """Check that a result of `as_matrix` has the columns of the fit."""
        check_is_fitted(self)
        check_extrapolate(self.extrapolate)
        validate_data(self, inputs.header(X), skip_check_array=True, reset=False)
        encoding, given = self._encoding(), inputs.names_of(X)
        if inputs.is_frame(X) and given != encoding.names and set(given) == set(encoding.names):
            raise ValueError("The columns of X must be in the same order as they were in fit")
        if self._other_names and given not in (encoding.names, tuple(range(len(given)))):
            raise ValueError("The columns of X must have the same names as they had in fit")
        bounds = self.bounds_ if self.extrapolate == "auto" else None
        fill_values = self.fill_values_ if self.nan_policy == "impute" else None
        score_bounds = None if bounds is None else self.score_bounds_
        return Scorer(encoding, self.coef_.T, self.intercept_, bounds, fill_values, score_bounds)

    def _linear(self, X: Any, *, allow_nan: bool = True) -> Array:
        """Return X @ coef_.T + intercept_, with X and the result held within their bounds."""
        lenient = self.nan_policy != "raise"
        X = inputs.as_matrix(X, lenient)
        scorer = self._scorer(X)
        allow_blanks = scorer.fill_values is not None or (allow_nan and self.nan_policy == "omit")
        fields, read = FeatureReader(scorer.encoding, lenient, is_fitted=True).fields(X)

        def predict(chunk: Any) -> tuple[Array, set[Fault]]:
            features = read(*chunk)
            return scorer(*features), feature_faults(*features, scorer.encoding, allow_blanks)

        table = Table.of(*fields, single_pass=True)
        require_rows(table.size)
        scores, faults = zip(*table.collect(predict), strict=True)
        refuse(faults, scorer.encoding)
        return np.concatenate(scores)

    def _scored(self, X: Any, target: Target, sample_weight: Any) -> tuple[Array, Array, Any]:
        """Return the scores, targets and weights of the rows that `nan_policy` does not omit."""
        lenient = self.nan_policy != "raise"
        X, weights = inputs.as_matrix(X, lenient), records.as_weights(sample_weight, lenient)
        scorer = self._scorer(X)
        encoding = scorer.encoding
        allow_blanks = scorer.fill_values is not None or self.nan_policy == "omit"

        def read(chunk: tuple[Rows, Any]) -> tuple[Any, ...]:
            rows = chunk[0]
            scores = scorer(rows.numbers, rows.codes)
            given = np.ones(len(scores)) if rows.weights is None else rows.weights
            used = ~np.isnan(rows.target + given + scores.reshape(len(scores), -1)[:, 0])
            faults = records.record_faults(encoding, False, allow_blanks, rows)
            return scores[used], rows.target[used], given[used], faults

        table = records.aligned(X, target, weights, None, encoding, self.nan_policy, is_fitted=True)
        require_rows(table.size)
        *parts, faults = zip(*table.collect(read), strict=True)
        refuse(faults, encoding)
        scores, truth, used_weights = map(np.concatenate, parts)
        if not len(truth):
            raise ValueError("no row can be scored, since each has a blank that omits it")
        return scores, truth, None if weights is None else used_weights


def check_extrapolate(value: Any) -> None:
    """Check the parameter, which prediction reads too."""
    if not (value is True or value is np.True_ or (isinstance(value, str) and value == "auto")):
        raise ValueError(f"extrapolate must be 'auto' or True, got {value!r}")
