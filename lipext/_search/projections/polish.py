"""Newton's method on the optimality conditions of a quadratic over a form.

Each step replaces the curved cones by their tangents and solves the resulting quadratic program by
an active-set method. Unlike an interior-point method, this tells the constraints that bind from
those that nearly do at any scale, and gives multipliers that are accurate however small they are.

Near one of its rays, a curved cone is seen as half-spaces that contain it and touch it along the
ray, and a *spring*: a quadratic term that stands for its curvature there.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lipext._search.projections import quadrics
from lipext._search.projections.interior_point import ScaledProgram
from lipext._search.quadratics import QuadraticProgram
from lipext._trusted.arithmetic import dots, polar
from lipext._trusted.cones import to_matrix, to_triangle, triangle_places
from lipext._trusted.domains.conic.cones import CURVED
from lipext._trusted.domains.conic.form import Form
from lipext._types import ROUNDOFF, Array

#: Springs are no stiffer than the inverse of this. The multipliers carry the rest.
_SOFTEST = 1e-7
#: Rounding cannot tell the exponential cone's rays beyond ±this from its edges, y = 0 and z = 0.
_STEEPEST = 50.0


class Tangent(NamedTuple):
    """Near a ray, s is in the cone if cuts·s ≥ 0, at a cost of ‖spring·s‖²/2 in the Lagrangian."""

    cuts: Array
    spring: Array


def _least_length(force: float) -> float:
    """Return the distance from a corner below which a spring under `force` stops stiffening."""
    return max(_SOFTEST * min(force, 1.0), 16 * ROUNDOFF)


def _second_order(value: Array, dual: Array) -> Tangent:
    size = len(value) - 1
    length, floor = math.hypot(*value[1:]), _least_length(dual[0])
    pull = math.hypot(*dual[1:])
    at_apex = length <= floor or pull < 0.99 * dual[0]
    # Where the two differ by no more than the value's rounding, the multiplier is the sharper.
    agree = math.hypot(*(pull * value[1:] + length * dual[1:])) <= 64 * ROUNDOFF * pull
    headings = (-dual[1:], value[1:]) if at_apex or agree else (value[1:],)
    heading = next((x for x in headings if x.any()), np.ones(size))
    unit = heading / math.hypot(*heading)
    # The opposite half-space closes the wedge at the apex.
    cuts = np.column_stack([np.ones(2), [-unit, unit]])
    stiffness = max(dual[0], 0.0) / max(length, floor)
    across = np.column_stack([np.zeros(size), np.eye(size) - np.outer(unit, unit)])
    return Tangent(cuts, math.sqrt(stiffness) * across)


def _exponential(value: Array, dual: Array) -> Tangent:
    """The cone's rays are (ρ, 1, exp ρ), with the normals (−1, ρ − 1, exp −ρ)."""
    ray = _exponential_ray(value, dual)
    force = max(-dual[0], 0.0) if abs(ray) < _STEEPEST else 0.0
    if ray >= 0:
        normal = np.array([-1.0, ray - 1, math.exp(-ray)])
        across = np.array([0.0, 1.0, -normal[2]])
        stiffness = force / max(value[2] * normal[2], _least_length(force))
    else:
        normal = np.array([-math.exp(ray), (ray - 1) * math.exp(ray), 1.0])
        across = np.array([1.0, -ray, 0.0])
        stiffness = force / max(value[1], _least_length(force))
    cuts = np.vstack([normal, np.eye(3)[1:]])
    return Tangent(cuts, math.sqrt(stiffness) * across[None])


def _exponential_ray(value: Array, dual: Array) -> float:
    """Return the ρ nearest to the value; near y = 0 the multiplier tells it better."""
    x, y, z = value
    ray = np.log(max(z, ROUNDOFF) / max(y, ROUNDOFF**2))
    if dual[0] < 0 and y <= 1e-3 * np.abs(value).max():
        acting = 1 - dual[1] / dual[0]
        if acting < 0 < dual[2]:
            acting = np.log(-dual[0] / dual[2])
        if acting < _STEEPEST - 1:
            ray = acting
    elif x < -y < 0:
        ray = x / y
    return float(np.clip(np.nan_to_num(ray), -_STEEPEST, _STEEPEST))


def _semidefinite(value: Array, dual: Array) -> Tangent:
    """Cut along the axes that the value X and the multiplier Z share at a solution.

    Across two axes, the linearised X·Z + Z·X = 0 is a spring of stiffness (zᵢ + zⱼ)/(xᵢ + xⱼ).
    """
    matrix, forces = to_matrix(value), to_matrix(dual)
    balance = max(np.abs(value).max(), ROUNDOFF) / max(np.abs(dual).max(), 1e-300)
    _, axes = np.linalg.eigh(np.nan_to_num(matrix - balance * forces, posinf=0, neginf=0))
    x, z = (np.maximum(np.diag(axes.T @ part @ axes), 0.0) for part in (matrix, forces))
    rows, columns, factors = triangle_places(len(axes))
    outer = axes.T[rows, :, None] * axes.T[columns, None, :]
    frame = to_triangle(outer + outer.swapaxes(1, 2)) * factors[:, None] / 2
    pulls = z[rows] + z[columns]
    stiffness = pulls / np.maximum(x[rows] + x[columns], [_least_length(p) for p in pulls])
    across = rows != columns
    return Tangent(frame[~across], (np.sqrt(stiffness)[:, None] * frame)[across])


#: Each returns a cone's tangent near a value, or near a corner the one on which a dual acts.
_TANGENTS = {"soc": _second_order, "exp": _exponential, "psd": _semidefinite}


@dataclass(frozen=True)
class QuadraticObjective:
    """The function gradient·s + s·hessian·s / 2 of s = x − anchor."""

    hessian: Array
    gradient: Array
    anchor: Array

    def slope(self, point: Array) -> Array:
        """Return the gradient in x at ξ."""
        return self.gradient + self.hessian @ (point[: len(self.anchor)] - self.anchor)


@dataclass(frozen=True)
class Settings:
    """How to polish.

    Attributes
    ----------
    steps : int
        The number of Newton steps.
    damping : (float, float)
        The weight that holds the auxiliary variables still, relative to the objective's slope, at
        the first step and at the last. It must fade, as they may have far to go for a small gain.
    memory : int
        The number of earlier tangents that each cone keeps as cuts. They stop Newton's method from
        cycling far from the solution, but crowd it nearby.
    stiffest : float
        A limit on the springs. Rounding can hold a cone just off its apex, where a stiff spring
        would pull the multiplier out of the dual cone.
    """

    steps: int
    damping: tuple[float, float]
    memory: int
    stiffest: float = np.inf


#: Enough from Clarabel's answer for all but a few projections in a thousand.
_QUICK = Settings(steps=12, damping=(1e-4, 1e-14), memory=0)
#: The same first steps, for the constraints that seem to bind.
_BRIEF = Settings(steps=6, damping=(1e-4, 1e-9), memory=0)
#: A constraint seems not to bind if its multipliers are under this share of the largest.
_IDLE = 1e-7
#: Tried in turn on the rest. With fewer, projections near an axis of a p-norm's ball go unproved.
_PATIENT = (
    Settings(steps=60, damping=(1e-5, 1e-9), memory=0),  # Only more steps.
    Settings(steps=40, damping=(1e-2, 1e-14), memory=3),  # A few earlier cuts.
    Settings(steps=40, damping=(1.0, 1e-6), memory=0),  # Heavy damping.
    Settings(steps=30, damping=(1e-4, 1e-10), memory=0, stiffest=1e4),  # Near an apex.
    Settings(steps=150, damping=(1e-1, 1e-16), memory=30),  # Nearly a cutting-plane method.
)


def candidates(
    form: Form, program: ScaledProgram, objective: QuadraticObjective
) -> Iterator[tuple[Array, Array]]:
    """Yield candidate solutions, by ever more patient methods."""
    origin = np.zeros(form.size), np.zeros(len(form.offset))
    if near := quadrics.solve(form, objective.hessian, objective.slope(origin[0])):
        yield near
        yield from polish(form, objective, *near, _QUICK)
    start = _rough_solution(form, program, objective)
    yield from _polish_binding(form, objective, *start)
    yield from polish(form, objective, *start, _QUICK)
    if not objective.gradient.any():
        yield from from_boundary(form, objective)
    for beginning in (start, origin):
        for settings in _PATIENT:
            yield from polish(form, objective, *beginning, settings)


def _polish_binding(
    form: Form, objective: QuadraticObjective, point: Array, dual: Array
) -> Iterator[tuple[Array, Array]]:
    """Polish only the constraints that bind at a rough solution, if others do not."""
    rows, columns = form.linked(np.abs(dual) > _IDLE * np.abs(dual).max())
    if rows.all():
        return
    part, point, dual = form.part(rows, columns), point.copy(), np.where(rows, dual, 0.0)
    for moved, forces in polish(part, objective, point[columns], dual[rows], _BRIEF):
        point[columns], dual[rows] = moved, forces
        yield point.copy(), dual.copy()


def from_boundary(form: Form, objective: QuadraticObjective) -> Iterator[tuple[Array, Array]]:
    """Yield candidates for the projection of p by way of the largest α with α·p in the set.

    Very near the boundary the projection's multipliers vanish, and Newton's method loses the
    curvature that it needs. Those of the search along the ray do not.
    """
    rank, target = form.rank, objective.anchor
    length, unit = polar(target)
    matrix = np.column_stack([form.matrix[:, :rank] @ unit, form.matrix[:, rank:]])
    ray = replace(form, matrix=matrix, basis=form.basis @ unit[:, None])
    outward = QuadraticObjective(np.full((1, 1), 1e-6), -np.ones(1), np.zeros(1))
    start = _rough_solution(ray, ScaledProgram(ray), outward)
    for settings in (_QUICK, *_PATIENT[1:3]):
        for end, dual in itertools.chain([start], polish(ray, outward, *start, settings)):
            point = np.concatenate([end[0] * unit, end[1:]]) * np.fmin(1.0, length / end[0])
            yield point, 0 * dual
        normal = -dual @ form.matrix[:, :rank]
        force = max(-objective.slope(point) @ normal, 0.0) / (normal @ normal)
        yield from polish(form, objective, point, np.nan_to_num(force * dual), settings)


def _rough_solution(
    form: Form, program: ScaledProgram, objective: QuadraticObjective
) -> tuple[Array, Array]:
    """Return Clarabel's primal and dual solution."""
    padding = (0, form.size - form.rank)
    cost = np.pad(objective.slope(np.zeros(form.size)), padding)
    point, dual, _ = program.minimize(cost, np.pad(objective.hessian, padding))
    return point, dual


def polish(
    form: Form, objective: QuadraticObjective, point: Array, dual: Array, settings: Settings
) -> Iterator[tuple[Array, Array]]:
    """Yield successive primal and dual iterates."""
    flat = np.flatnonzero(form.kinds == "nonneg")
    curved = [(kind, rows) for kind, rows in form.blocks if kind in CURVED]
    history: list[list[Array]] = [[] for _ in curved]
    hint = None
    first, last = settings.damping
    for count in range(settings.steps):
        damping = first * (last / first) ** (count / settings.steps)
        values = form.values(point)
        all_cuts, all_springs = [], []
        for (kind, rows), earlier in zip(curved, history, strict=True):
            cuts, spring = _TANGENTS[kind](values[rows], dual[rows])
            spring = spring / max(1.0, np.abs(spring).max(initial=0.0) / settings.stiffest**0.5)
            all_cuts.append((rows, np.vstack([cuts, *earlier])))
            all_springs.append((rows, spring))
            earlier[:] = [cuts[:1], *earlier][: settings.memory]
        cuts, springs = _spread(len(values), all_cuts), _spread(len(values), all_springs)
        rows_of = np.vstack([form.matrix[flat], cuts @ form.matrix])
        levels = np.concatenate([values[flat], cuts @ values])
        if hint is None:  # At an interior-point solution, a row binds if its multiplier is larger.
            forces = np.concatenate([dual[flat], cuts @ dual / dots(cuts, cuts)])
            hint = np.flatnonzero(forces > np.abs(levels)).tolist()
        stretch, strain = springs @ form.matrix, springs @ values
        hessian, gradient = _model(objective, point, damping)
        step, multipliers = _constrained_step(
            hessian + stretch.T @ stretch, gradient + strain @ stretch, rows_of, levels, point, hint
        )
        if not np.isfinite(step).all():
            return
        point = point + step
        dual = multipliers[len(flat) :] @ cuts
        dual[flat] = multipliers[: len(flat)]
        if curved and np.abs(step).max() <= 16 * ROUNDOFF:
            yield point, dual  # The springs may be pulling on nothing but rounding.
        dual = dual - (form.group_max(dual) > 0) * ((strain + stretch @ step) @ springs)
        hint = [] if settings.memory else np.flatnonzero(multipliers).tolist()
        yield point, dual


def _spread(size: int, parts: list[tuple[slice, Array]]) -> Array:
    """Stack matrices that each act on some rows of the form, as one that acts on all of them."""
    result, first = np.zeros((sum(len(part) for _, part in parts), size)), 0
    for rows, part in parts:
        result[first : first + len(part), rows] = part
        first += len(part)
    return result


def _model(objective: QuadraticObjective, point: Array, damping: float) -> tuple[Array, Array]:
    """Return the objective's Hessian and gradient in all the variables, with v damped."""
    rank = len(objective.anchor)
    gradient = np.zeros(len(point))
    gradient[:rank] = objective.slope(point)
    hessian = damping * max(float(np.linalg.norm(gradient)), ROUNDOFF) * np.eye(len(point))
    hessian[:rank, :rank] = objective.hessian
    return hessian, gradient


def _constrained_step(
    hessian: Array, gradient: Array, rows: Array, levels: Array, point: Array, hint: list[int]
) -> tuple[Array, Array]:
    """Return the best step with levels + rows·step ≥ 0, and the multipliers of those rows."""
    lengths = np.linalg.norm(rows, axis=1)
    lengths[lengths < 1e-100] = 1.0
    # The origin satisfies every row strictly, so a step towards it is feasible.
    share = (levels / (rows @ point))[levels < 0].max(initial=0.0)
    program = QuadraticProgram(hessian, gradient, -rows / lengths[:, None], levels / lengths)
    noise = 2 * ROUNDOFF * np.abs(program.normals) @ np.abs(point)
    step, multipliers = program.solve(-share * point, hint, noise)
    return step, multipliers / lengths
