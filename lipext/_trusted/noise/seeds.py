"""Keeps scikit-learn's tools from seeding or repeating an estimator's noise unnoticed.

A seed that the user chose is the user's risk. Two others arise without the user's doing:

- An ensemble draws a short seed for each member and stores it, so anyone can redo the fit.
- `clone`, `pickle` and `deepcopy` copy a generator, so two fits draw the same noise.
"""

import inspect
import warnings
from collections.abc import Iterator
from types import FrameType
from typing import Any, Self

import numpy as np

from lipext._errors import PrivacyLeakWarning
from lipext._trusted.noise.entropy import KEY_BYTES, Entropy

_GENERATORS = (np.random.Generator, np.random.RandomState)
_SEARCHES = "sklearn.model_selection."


class SeedGuard:
    """A mixin that stands before `BaseEstimator`. `fit` takes its noise from `entropy_for`."""

    random_state: Any
    #: Whether the fit had a `random_state`, or None if its file or pickle does not say.
    seeded_: bool | None
    #: The generator that arrived as a copy, if one did.
    _copied_generator: Any = None

    def set_params(self, **params: Any) -> Self:
        """Set the parameters of this estimator, and return it."""
        seed = params.get("random_state")
        for frame in callers() if seed is not None else ():
            if frame.f_globals.get("__name__", "").startswith(_SEARCHES):
                self._note_copy(seed)  # A search hands out copies of the user's own candidates.
                break
            if (wrapper := _wrapper(frame, self)) is not None:
                params["random_state"] = _seed_from(wrapper, seed)
                break
        return super().set_params(**params)  # type: ignore[misc]

    def __sklearn_clone__(self) -> Self:
        twin = super().__sklearn_clone__()  # type: ignore[misc]
        if isinstance(self.random_state, _GENERATORS):
            twin.random_state = _child(self.random_state)
            twin._note_copy(twin.random_state)
        return twin

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "plan_" in state:  # Its `random_state` does not tell: it may have been set since.
            state = {"seeded_": None} | state
        super().__setstate__(state)  # type: ignore[misc]
        self._note_copy(state.get("random_state"))

    def _note_copy(self, random_state: Any) -> None:
        if isinstance(random_state, _GENERATORS):
            self._copied_generator = random_state


def entropy_for(estimator: SeedGuard) -> Entropy:
    """Return the random bits for one fit. Call it before the budget is charged."""
    random_state = estimator.random_state
    if random_state is not None and random_state is estimator._copied_generator:
        warnings.warn(
            "random_state is a generator that came with a copy of the estimator (clone, pickle or "
            "deepcopy). Fits of such copies can share their noise, which then cancels, and the "
            "generator's state reveals it. Leave random_state=None for a model that you publish.",
            PrivacyLeakWarning,
            stacklevel=2,
        )
    return Entropy(random_state)


def callers() -> Iterator[FrameType]:
    """Yield the frames of the calls that led here, the nearest first."""
    frame = inspect.currentframe()
    while frame is not None:
        yield frame
        frame = frame.f_back


def _wrapper(frame: FrameType, member: SeedGuard) -> Any:
    """Return the other estimator whose method runs in `frame`, unless it only passes a seed on.

    An ensemble and a user make the same call to `set_params`, so only the caller tells them apart.
    """
    code = frame.f_code
    if code.co_varnames[:1] != ("self",) or code.co_name.endswith("set_params"):
        return None
    owner = frame.f_locals.get("self")
    is_estimator = hasattr(type(owner), "fit") and hasattr(type(owner), "get_params")
    return owner if is_estimator and owner is not member else None


def _seed_from(wrapper: Any, seed: Any) -> Any:
    """Warn, and return the seed to use: none, unless the user seeded the wrapper itself."""
    wanted = getattr(wrapper, "random_state", None) is not None
    outcome = (
        "Whoever knows that seed, or the wrapper's own, can remove the noise"
        if wanted
        else "That seed would reveal the noise, so it is ignored"
    )
    warnings.warn(
        f"{type(wrapper).__name__} sets the random_state of a private estimator. {outcome}. A "
        "wrapper that resamples or reweights the records is outside the privacy guarantee too: "
        "a record drawn k times costs up to k times epsilon in each member, and weights or "
        "choices computed from the records are not private. Fit the estimator by itself.",
        PrivacyLeakWarning,
        stacklevel=3,
    )
    return seed if wanted else None


def _child(generator: np.random.Generator | np.random.RandomState) -> Any:
    """Advance a generator, and return another of its kind with a stream of its own."""
    words = np.frombuffer(generator.bytes(KEY_BYTES), dtype="<u4")
    if isinstance(generator, np.random.RandomState):
        return np.random.RandomState(words)
    return np.random.default_rng(words)
