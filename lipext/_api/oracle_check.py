"""Try a loss's oracle for the properties that privacy rests on."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lipext import _validation
from lipext._api.building_blocks import check_model
from lipext._errors import ModelError
from lipext._trusted.arrays import record_arrays
from lipext._trusted.domains.base import Domain
from lipext._trusted.losses.base import Answer, Loss, Records
from lipext._types import Array, Mask

#: Short steps expose a wrong gradient of a curved loss, and long ones a lack of convexity.
_STEP_SHARES = (1.0, 1e-2, 1e-4)


def check_oracle(
    loss: Loss,
    domain: Domain,
    *data: Any,
    trials: int = 20,
    tolerance: float = 1e-9,
    random_state: Any = 0,
) -> None:
    """Search for a record and points of the domain on which a loss breaks the oracle's contract.

    The answers must be finite, repeatable and independent of the other records; the values must be
    convex, and the subgradients must support them. Passing is evidence and no proof.

    This is not private: use public or made-up records.

    Parameters
    ----------
    loss : Loss
        Usually a `BlackBox`.
    domain : Domain
        Where the points are drawn.
    *data : arrays
        Record i is row i of every array.
    trials : int, default 20
        The number of random segments for each record.
    tolerance : float, default 1e-9
        The relative error that is put down to rounding.
    random_state : int or Generator, default 0
        Seeds the points.

    Raises
    ------
    ModelError
        Naming the violation, the record and the points.
    """
    check_model(loss, domain)
    trials = _validation.count("trials", trials)
    tolerance = _validation.positive("tolerance", tolerance)
    generator = np.random.default_rng(random_state)
    records = loss._shaped(domain)._bind(domain.dim, record_arrays(data))
    checker = _Checker(records, tolerance, generator)
    with np.errstate(all="ignore"):
        segments = list(_segments(domain, records.size, trials, generator))
        for start, _ in segments[:3]:
            checker.require_repeatable(start)
            checker.require_independent(start)
        # Convexity comes first, since no subgradient can be right without it.
        for start, end in segments:
            checker.require_convex(start, end)
        for start, end in segments:
            for share in _STEP_SHARES:
                checker.require_supporting(start, start + share * (end - start))


def _segments(
    domain: Domain, size: int, trials: int, generator: np.random.Generator
) -> Iterator[tuple[Array, Array]]:
    """Yield the ends of one segment for each record: inside, on the boundary and at the centre."""
    center, count = domain._center, 4 * trials
    reach = domain.diameter / np.sqrt(len(center)) * 10 ** generator.uniform(-2, 0.5, (count, 1))
    pool = domain.project(center + reach * generator.standard_normal((count, len(center))))
    for trial in range(trials):
        start, end = pool[generator.integers(count, size=(2, size))]
        yield (np.tile(center, (size, 1)) if trial == trials // 2 else start), end


class _Checker:
    def __init__(self, records: Records, tolerance: float, generator: np.random.Generator) -> None:
        self._records, self._tolerance, self._generator = records, tolerance, generator

    def require_repeatable(self, points: Array) -> None:
        changed = self._differ(self._ask(points), self._ask(points))
        _refuse(changed, "is not deterministic: asked twice, it answers differently", points)

    def require_independent(self, points: Array) -> None:
        values, gradients = self._ask(points)
        order = self._generator.permutation(len(points))
        for index in (order, order[: (len(order) + 1) // 2], order[-1:]):
            apart = self._records.take(index).oracle(points[index])
            changed = np.zeros(len(points), bool)
            changed[index] = self._differ(apart, Answer(values[index], gradients[index]))
            _refuse(
                changed, "is not independent between rows: other rows change its answer", points
            )

    def require_convex(self, start: Array, end: Array) -> None:
        ends = self._ask(start), self._ask(end)
        chord = (ends[0].values + ends[1].values) / 2
        slack = self._slack(ends[0], start) + self._slack(ends[1], end)
        above = self._ask((start + end) / 2).values > chord + slack
        _refuse(above, "is not convex: the midpoint's value lies above the chord", start, end)

    def require_supporting(self, start: Array, end: Array) -> None:
        first, second = self._ask(start), self._ask(end)
        slack = self._slack(first, start) + self._slack(second, end)
        for at, other, u, v in ((first, second, start, end), (second, first, end, start)):
            above = at.values + np.vecdot(at.gradients, v - u) > other.values + slack
            message = (
                "gives a wrong subgradient: the tangent at one point lies above the other's value"
            )
            _refuse(above, message, u, v)

    def _ask(self, points: Array) -> Answer:
        answer = self._records.oracle(points)
        finite = np.isfinite(answer.values) & np.isfinite(answer.gradients).all(axis=1)
        _refuse(~finite, "raises, or gives an answer that is not finite", points)
        return answer

    def _slack(self, answer: Answer, points: Array) -> Array:
        # The floor allows for cancellation inside the oracle, as in log(1 + exp(−40)).
        sizes = np.abs(answer.values) + np.vecdot(np.abs(answer.gradients), np.abs(points))
        return self._tolerance * (sizes + 1e-4 * sizes.mean())

    def _differ(self, first: Answer, second: Answer) -> Mask:
        one, other = np.column_stack(first), np.column_stack(second)
        allowed = self._tolerance * np.abs(other).max(axis=1, keepdims=True)
        return ~np.all(np.abs(one - other) <= allowed, axis=1)


def _refuse(violated: Mask, violation: str, *points: Array) -> None:
    if violated.any():
        i = int(violated.argmax())
        where = " and ".join(f"w = {np.array2string(rows[i], threshold=12)}" for rows in points)
        raise ModelError(f"the oracle {violation} (record {i}, at {where})")
