"""What all estimators share: their parameters, and a fit from the user's table to the policy."""

import copy
import logging
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, replace
from itertools import islice
from typing import Any, Self

import numpy as np
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from lipext import _validation
from lipext._api.estimators.fitted import FittedLinearModel, check_extrapolate
from lipext._api.estimators.parameters import parameters
from lipext._api.estimators.tools import ToolGuard
from lipext._errors import SmallSampleWarning
from lipext._localization.plan import Plan, with_count
from lipext._localization.population import progress_bar
from lipext._policy.families.base import Family
from lipext._policy.intervals.sandwich import MOST_FREEDOM
from lipext._policy.pipeline import Pipeline
from lipext._policy.schema import Model, Schema
from lipext._trusted.budget import Budget, spendable
from lipext._trusted.closed_form.certificate import check_dim
from lipext._trusted.frames import inputs, records, schema
from lipext._trusted.frames.schema import Column, Encoding, describe, least_width
from lipext._trusted.frames.targets import Target
from lipext._trusted.frames.voters import Voters
from lipext._trusted.kernel import Kernel
from lipext._trusted.kernel.census import after_count, check_units, take_census, units_of
from lipext._trusted.noise.seeds import entropy_for
from lipext._trusted.tables import serial_blas
from lipext._types import Neighbors


@parameters
class PrivateLinearModel(ToolGuard, FittedLinearModel, ABC):
    """A linear model fitted under pure ε-differential privacy."""

    _: KW_ONLY
    epsilon: float = 1.0
    fit_intercept: bool = True
    centers: Any = None
    scales: Any = None
    categories: Any = None
    nan_policy: str = "raise"
    extrapolate: bool | str = "auto"
    neighbors: Neighbors = "replace"
    budget: Budget | None = None
    random_state: Any = None
    n_jobs: int | None = None
    progress: bool = False

    @abstractmethod
    def _family(self) -> Family:
        """Check the estimator's own parameters, and return its loss."""

    @abstractmethod
    def _target(self, y: Any, voters: Voters | None = None) -> Target:
        """Say how to read a result of `as_vector`."""

    @abstractmethod
    def _target_facts(self, target: Target) -> dict[str, Any]:
        """Return the fields of `Schema` that describe the target."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit the model, at a cost of `epsilon`.

        Parameters
        ----------
        X : data frame, array, sparse matrix or Dask collection of shape (n_samples, n_features)
            Raw columns of numbers, dates, categories or text, with one record a row.
        y : array, series or Dask collection of shape (n_samples,)
            The raw targets, or the labels.
        sample_weight : like y, optional
            Not negative. No weight raises a record's influence past the cap.
        groups : like y, optional
            Each row's person. With it, `epsilon` covers all the rows of one person.
        """
        self._check_parameters()
        family, name = self._family(), type(self).__name__
        if y is None:
            raise ValueError(f"{name} requires y to be passed, but the target y is None")
        lenient = self.nan_policy != "raise"
        if not lenient:
            inputs.check_alignment(X, y=y, sample_weight=sample_weight, groups=groups)
        X, weights = inputs.as_matrix(X, lenient), records.as_weights(sample_weight, lenient)
        groups = None if groups is None else inputs.as_vector(groups, "groups", lenient=lenient)
        is_imputed, intercept = self.nan_policy == "impute", bool(self.fit_intercept)
        check_dim(least_width(X, self.categories) + intercept)
        validate_data(copy.copy(self), inputs.header(X), skip_check_array=True)
        voters = Voters(groups, lenient)
        target = self._target(inputs.as_vector(y, "y", lenient=lenient), voters)
        columns = describe(X, self.categories, voters)
        encoding = Encoding.of(columns, blank_level=is_imputed, baseline=intercept)
        check_dim(encoding.width + intercept)
        self._check_tools(groups, encoding)
        facts = self._column_facts(columns, encoding) | self._target_facts(target)
        entropy = entropy_for(self)

        data = records.read_records(X, target, weights, groups, encoding, self.nan_policy)
        epsilon, neighbors = float(self.epsilon), _validation.neighbors(self.neighbors)
        check_units(units := units_of(data.table.size, data.persons), neighbors)
        is_public = neighbors == "replace"
        schema = Schema(
            size=units if is_public else 1,
            epsilon=after_count(epsilon, neighbors),
            neighbors=neighbors,
            sparse=inputs.is_sparse(X),
            weighted=weights is not None,
            persons=groups is not None,
            **facts,
        )
        if is_public and (text := _too_few(Pipeline(schema, family), epsilon)):
            warnings.warn(text, SmallSampleWarning, stacklevel=2)
        if self.budget is not None:
            self.budget.spend(self.epsilon, label=name, neighbors=neighbors)
        census = take_census(units, epsilon, neighbors, entropy)
        kernel = Kernel(data.table, spendable(schema.epsilon), entropy, data.persons, census)
        pipeline = Pipeline(replace(schema, size=census.size), family)
        bar = _finishing_bar(len(pipeline.plan.spends), bool(self.progress))
        with serial_blas(), bar as advance:  # Idle BLAS threads would spin during the passes.
            model = pipeline.run(kernel, advance)

        validate_data(self, inputs.header(X), skip_check_array=True)
        if target.classes is not None:
            self.classes_ = target.classes
        self._store(model, with_count(pipeline.plan, epsilon), target.classes is not None)
        if not is_public and (text := _too_few(pipeline, epsilon)):
            warnings.warn(text, SmallSampleWarning, stacklevel=2)
        for text in model.warnings:
            warnings.warn(text, UserWarning, stacklevel=2)
        if self.fallback_:  # A warning that is raised as an error would lose what was paid for.
            logging.getLogger("lipext").warning("%s: %s", name, self.fallback_)
        return self

    def _check_parameters(self) -> None:
        _validation.epsilon(self.epsilon)
        _validation.one_of("nan_policy", self.nan_policy, ("raise", "omit", "impute"))
        neighbors = _validation.neighbors(self.neighbors)
        _validation.jobs(self.n_jobs)
        check_extrapolate(self.extrapolate)
        for name in ("fit_intercept", "progress", "inference"):
            if not isinstance(getattr(self, name, False), bool | np.bool_):
                raise TypeError(f"{name} must be True or False, got {getattr(self, name)!r}")
        if self.budget is not None:
            _validation.instance("budget", self.budget, Budget, "lipext.Budget(1.0)")
            self.budget.check(self.epsilon, neighbors=neighbors)

    def _wants_intervals(self) -> bool:
        return bool(getattr(self, "inference", False))

    def _column_facts(self, columns: Sequence[Column], encoding: Encoding) -> dict[str, Any]:
        centers, spreads = schema.public_scales(
            columns, self.centers, self.scales, encoding.baseline
        )
        return {
            "centers": centers,
            "scales": spreads,
            "flags": np.array([columns[i].kind == "flag" for i in encoding.numeric], dtype=bool),
            "encoding": encoding,
            "inference": self._wants_intervals(),
            "blanks": self.nan_policy != "raise",
        }

    def _store(self, model: Model, plan: Plan, is_classifier: bool) -> None:
        encoding = model.encoding
        self._adopt(
            encoding,
            plan,
            model.coefficients if is_classifier else model.coefficients[0],
            model.intercepts if is_classifier else float(model.intercepts[0]),
            model.bounds,
            model.centers if encoding.blank_level else None,
            model.score_bounds,
        )
        self.seeded_ = self.random_state is not None
        if hasattr(self, "predict_proba"):
            self.multi_class_ = "multinomial" if model.multinomial else "ovr"
        if self._wants_intervals():
            errors = np.full((2, encoding.width + 1), [[np.inf], [MOST_FREEDOM]])
            if model.errors is not None:
                errors[:] = model.errors
            if not encoding.baseline:
                errors[0, -1] = 0.0
            self.stderr_, self.degrees_of_freedom_ = errors

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.nan_policy != "raise"
        tags.input_tags.sparse = True
        return tags


def _too_few(pipeline: Pipeline, epsilon: float) -> str | None:
    """Return the warning that not even a constant can be found, if that is so."""
    if pipeline.can_find_a_constant:
        return None
    schema = pipeline.schema
    units = "persons" if schema.persons else "records"
    can_be_public = pipeline.family.stage(replace(schema, target=(0.0, 1.0))) is None
    other_way = ", or give a public target_center and target_scale" if can_be_public else ""
    about, unspent = "", " No budget has been spent yet."
    if schema.neighbors == "add-remove":
        about, unspent = "By a noisy count, ", ""
    return (
        f"{about}{schema.size:,} {units} at epsilon={epsilon:g} are too few to find even a "
        f"constant model, so the result may be far from all the targets.{unspent} Use more {units} "
        f"or a larger epsilon{other_way}."
    )


@contextmanager
def _finishing_bar(total: int, shown: bool) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances a bar. It takes `total` steps, whatever the fit skips."""
    steps = iter(range(total))
    with progress_bar(total, shown) as advance:

        def record(count: int) -> None:
            for _ in islice(steps, count):
                advance(1)

        yield record
        record(total)
