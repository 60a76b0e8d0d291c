"""Follows a plan: makes each phase's private choices, and hands its rounds to the two layers."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from lipext._localization import floors, population
from lipext._localization.plan import LengthChoice, LevelChoice, NormChoice, Phase, Plan
from lipext._localization.population import progress_bar
from lipext._localization.recursive import Round
from lipext._policy.schedules import choosing
from lipext._policy.schedules.smoothing import Kinks, held_at_zero, smoothed, with_zeros
from lipext._trusted.coordinates import Coordinates
from lipext._trusted.domains.base import Domain
from lipext._trusted.kernel import Kernel
from lipext._trusted.kernel.steps import ObjectiveStep, Step
from lipext._trusted.losses.structure.pieces import Outlook, Pieces
from lipext._trusted.penalties import Parts, SmoothPenalty
from lipext._trusted.rows import pieces, statistics
from lipext._types import Array


@dataclass(frozen=True)
class Model:
    """The public facts of a loss that the steps need.

    Attributes
    ----------
    knots : int or None
        The length of each table, if the kernel's chunks are `Pieces`.
    penalty : Parts or None
        A penalty, for closed-form steps to smooth and for its zeros. The general solvers get theirs
        with the records.
    takes_sum_norm : bool
        Whether the terms can be bounded in the ℓ1 norm.
    penalty_slope : float
        How steep the general solvers' penalty is.
    pieces : sequence of Pieces
        What `penalty` was made of.
    loss_over : callable
        For the last check: each row's loss at the second point less that at the first.
    """

    knots: int | None = None
    penalty: Parts | None = None
    takes_sum_norm: bool = True
    penalty_slope: float = 0.0
    pieces: Sequence[Pieces] = ()
    loss_over: Callable[[Array, Array, Any], Array] | None = None


def follow(
    plan: Plan,
    kernel: Kernel[Any],
    domain: Domain,
    model: Model = Model(),
    *,
    n_jobs: int | None = None,
    backend: str = "loky",
    progress: bool = False,
) -> Array:
    """Run the plan, and return its result with the zeros that a penalty holds, and checked."""
    chosen = _Chosen(kernel, domain, model)
    total = sum(p.blocks * len(p.rounds) for p in plan.phases)
    with progress_bar(total, progress) as advance:
        phases = (partial(chosen.blocks, phase) for phase in plan.phases)
        w = population.localize_population(phases, domain._center.copy(), advance, n_jobs, backend)
    if not plan.phases:
        return w
    step, smooth = chosen.last
    if model.penalty is not None:
        exact = SmoothPenalty(model.penalty, math.inf, math.inf, math.inf)
        kinks = Kinks(smooth or exact, model.pieces)
        place = domain, Coordinates.identity(len(w)), w
        w = with_zeros(held_at_zero(kinks, step, *place), *place)
    if not plan.spends or model.loss_over is None:
        return w
    way, rises = w - domain._center, partial(model.loss_over, domain._center, w)
    part = choosing.part_to_keep(plan, kernel, rises, step.lipschitz * math.hypot(*way))
    return w if part == 1 else domain.project(domain._center + part * way)


@dataclass(repr=False, eq=False)
class _Chosen:
    """The private choices so far. Each holds until the next of its kind."""

    kernel: Kernel[Any]
    domain: Domain
    model: Model
    euclidean: int | None = None
    level: float = 1.0
    narrowing: float = 1.0
    last: tuple[Step, SmoothPenalty | None] = field(init=False)

    def blocks(self, phase: Phase, center: Array) -> population.Blocks:
        """Return the rounds of each block of a phase, whose ridge pulls towards `center`."""
        kernel, domain, knots = self.kernel, self.domain, self.model.knots
        for choice in phase.choices:
            if isinstance(choice, NormChoice):
                is_sparse = choosing.is_sparse(choice, kernel, domain.dim)
                self.euclidean = 0 if is_sparse and self.model.takes_sum_norm else None
            elif isinstance(choice, LevelChoice):
                steepness = partial(statistics.steepness, domain, center, self.euclidean)
                self.level = choosing.level(choice, kernel.map(steepness).kept(1))
        planned = [self._in_norm(step) for step in phase.rounds]
        if knots is not None:
            first = planned[0].scaled(self.level)
            kernel = kernel.map(
                partial(pieces.survey, Outlook.over(domain, center), first, knots)
            ).kept(0)
        for choice in phase.choices:
            if isinstance(choice, LengthChoice):
                lengths = partial(statistics.turning_length, domain, center, self.level)
                self.narrowing = choosing.narrowing(choice, kernel, lengths)
        steps = list(floors.rescaled(planned, domain._geometry, self.level, self.narrowing))
        if knots is not None:
            kernel = kernel.map(partial(pieces.within, steps[0])).kept(0)
        pairs = [self._with_penalty(step, within) for step, within in floors.with_balls(steps)]
        self.last, radii = pairs[-1], [within for _, within in floors.with_balls(steps)]

        def rounds(block: Kernel[Any]) -> Sequence[Round]:
            return [
                Round(block, step, domain, center, radius, penalty)
                for (step, penalty), radius in zip(pairs, radii, strict=True)
            ]

        return population.Blocks(map(rounds, _units(kernel, phase)), phase.blocks)

    def _in_norm(self, step: Step) -> Step:
        if self.euclidean is None or not isinstance(step, ObjectiveStep):
            return step
        return replace(step, euclidean=self.euclidean)

    def _with_penalty(self, step: Step, within: float | None) -> tuple[Step, SmoothPenalty | None]:
        model, geometry = self.model, self.domain._geometry
        if step.curvature is None:
            return floors.beside_penalty(step, geometry, within, model.penalty_slope), None
        if model.penalty is None:
            return step, None
        return smoothed(model.penalty, step, geometry, within)


def _units(kernel: Kernel[Any], phase: Phase) -> Iterator[Kernel[Any]]:
    if phase.block_size == kernel.size:
        yield kernel
        return
    for start in range(phase.start, phase.stop, phase.block_size):
        yield kernel.block(start, start + phase.block_size, phase.cost)
