"""Declares the estimators' parameters once, as a dataclass does, and documents the shared ones."""

from collections.abc import Callable
from dataclasses import dataclass
from inspect import cleandoc, get_annotations
from textwrap import dedent
from typing import Any, TypeVar, dataclass_transform

Class = TypeVar("Class", bound=type)


@dataclass_transform(eq_default=False)
def parameters(cls: Class) -> Class:
    """Give a class the `__init__` of a dataclass of its own and its parents' annotated attributes.

    The class itself does not become a dataclass, since some tools rebuild those from their fields
    and would lose the fit. Defaults stay class attributes, which is where a pickle finds those of
    parameters that are newer than itself.
    """
    estimator: Any = cls
    annotations = get_annotations(cls)
    defaults = {name: value for name, value in vars(cls).items() if name in annotations}
    parents = (estimator._Parameters,) if hasattr(cls, "_Parameters") else ()
    fields = type(cls.__name__, parents, {"__annotations__": annotations, **defaults})
    estimator._Parameters = dataclass(fields, eq=False, repr=False)
    estimator.__init__ = estimator._Parameters.__init__
    return cls


REGRESSOR = """
    target_center, target_scale : float, optional
        The same for the target.
"""
CLASSIFIER = """
    classes : list, optional
        All the labels that could occur. Without it they come from a bool or categorical dtype, or
        from the conventions {0, 1} and {−1, 1}. Any others are read from `y`, outside the
        guarantee, with a `PrivacyLeakWarning`.
    class_weight : dict or "balanced", optional
        A weight for each label, or weights that even out private counts of the classes.
"""
_INFERENCE = """
    inference : bool, default False
        Whether to spend part of `epsilon` on `stderr_`, `conf_int`, `summary` and
        `plot_coefficients`. The fit then trades less bias for more noise.
"""
_FIRST = """
    epsilon : float, default 1.0
        The guarantee of one `fit`, for tables that differ in one record or, with `groups`, in all
        the records of one person. See `neighbors`.
    fit_intercept : bool, default True
        If false, the intercept is zero and nothing is centred.
    centers, scales : array of shape (n_features,) or dict by column, optional
        Public guesses of the columns' means and standard deviations. Columns that have them take
        no ε for scaling; leave others out, or give NaN. Poor guesses cost accuracy, not privacy.
    categories : dict by column, optional
        The public levels of any columns, of text or of integer codes. Each level gets a
        coefficient at no cost in ε. Levels of other text columns are found privately.
"""
_LAST = """
    nan_policy : {"raise", "omit", "impute"}, default "raise"
        "omit" silently gives records with a blank zero loss. They still count in n. "impute" reads
        a blank as its column's centre or as a level of its own, and omits blank targets. Under
        both, any malformed value is a blank. "raise" refuses it, which reveals that there is one.
    extrapolate : "auto" or True, default "auto"
        "auto" holds each column within `bounds_` when predicting, and the score within
        `score_bounds_`. True is purely linear.
    neighbors : {"replace", "add-remove"}, default "replace"
        "replace" hides a record's values, and takes the number of records, or of persons, as
        public. "add-remove" hides whether it is there at all: the number is then secret, and rows
        may be filtered before the fit. The two ε are different promises.
    budget : Budget, optional
        Charged `epsilon` by each `fit` whose input passes its checks. Clones share it.
    random_state : int, Generator or RandomState, optional
        For experiments only: whoever knows it can remove the noise.
    n_jobs : int, optional
        Has no effect. Passes over a large table use as many threads as BLAS may.
    progress : bool, default False
        Whether to show a bar over the plan's lines.

    Attributes
    ----------
    coef_, intercept_ : array, and float or array
        The model, in the units of `X` and `y`, shaped as in scikit-learn. Times count in days.
    coef_names_ : array of str
        One name for each coefficient, such as "age" or "region=north".
    bounds_ : array of shape (2, n_coefficients)
        The lowest and highest values that prediction uses. They may be infinite.
    score_bounds_ : array of shape (2,)
        The lowest and highest score that prediction gives. Under a log link they are logarithms of
        a range around the targets that were counted. Otherwise they are infinite.
    fallback_ : str or None
        Why the model is a constant, or None if it is not. `fit` also logs it, as a warning of the
        logger "lipext".
    fill_values_ : array of shape (n_coefficients,), or None
        With nan_policy="impute", what stands for a blank in each numeric column.
    stderr_, degrees_of_freedom_ : array of shape (n_coefficients + 1,)
        With inference=True, the standard errors, with the intercept's last, and the degrees of
        freedom of the Student laws that `conf_int` uses.
    text_levels_ : dict
        By the position of each text column, the buckets that have coefficients, each with its
        public name or None. No attribute after this one depends on the records.
    text_buckets_ : int
        The number of buckets into which text is hashed. Bucket `text_buckets_` holds the blanks.
    time_columns_ : tuple of int
        The positions of the columns of dates and durations.
    plan_ : Plan
        Where the ε went. With neighbors="add-remove", its `size` is a noisy count.
    epsilon_ : float
        The ε of the guarantee.
    privacy_unit_ : str
        What the guarantee hides.
    seeded_ : bool or None
        Whether the fit had a `random_state`, and so is private only while that stays secret. It is
        None for a model that lipext 0.1 or 0.2 saved or pickled, which did not record it.
    categories_ : dict
        The declared levels of each nominal column, by its position. In `coef_` such a column has
        one entry for each level, less the first if there is an intercept.
    n_features_in_ : int
        The number of columns of `X`.
    feature_names_in_ : array of str
        Their names, if `X` was a data frame with strings for names.

    Warns
    -----
    SmallSampleWarning
        If n·ε is too small to find even a constant. `fit` gives it before any ε is spent, or
        with neighbors="add-remove" at its end, from the noisy count.
"""


def documented(own: str) -> Callable[[Class], Class]:
    """Append the shared entries to a docstring that ends in its Parameters section."""

    def extend(cls: Class) -> Class:
        parts = _FIRST, own, _INFERENCE * hasattr(cls, "inference"), _LAST
        shared = "".join(part.removeprefix("\n") for part in parts)
        cls.__doc__ = f"{cleandoc(cls.__doc__ or '')}\n{dedent(shared)}"
        return cls

    return extend
