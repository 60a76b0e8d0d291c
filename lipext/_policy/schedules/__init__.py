"""Schedules: functions that turn the public numbers of a task into a plan."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

from lipext._localization.plan import Plan
from lipext._policy import settings
from lipext._policy.schedules import auto, choosing, localized, paper
from lipext._policy.schedules.moment import MomentBound
from lipext._policy.schedules.task import Task

SCHEDULES = ("auto", "localized", "paper")
_RANDOM_BLOCKS = (
    "Under add-remove a block holds about the stated number, at random. The proof of accuracy is "
    "for exact numbers, so any risk above is an estimate."
)


@lru_cache(maxsize=64)
def make_plan(schedule: str, task: Task) -> Plan:
    """Return the plan of the named schedule."""
    if task.geometry.diameter == 0:
        return task.plan(schedule, (), ["The domain is a single point, so no data is needed."])
    if schedule == "auto":
        return auto.auto(task)
    make = paper.paper if schedule == "paper" else localized.localized
    plan = make(task) if task.moment is not None else _with_private_moment(make, task)
    if plan.phases and plan.neighbors == "add-remove":
        return replace(plan, notes=(*plan.notes, _RANDOM_BLOCKS))
    return plan


def _with_private_moment(make: Callable[[Task], Plan], task: Task) -> Plan:
    """Let a privately chosen level stand in for the bound on the second moment."""
    choice = choosing.level_choice(task, steep=task.size * settings.ROUGH)
    rest = choosing.remaining(task, [choice])
    plan = make(replace(task, epsilon=rest, moment=MomentBound(1.0)))
    if not plan.phases:
        return replace(plan, epsilon=task.epsilon)
    first = replace(plan.phases[0], choices=(choice,))
    note = (
        "With no moment bound given, the chosen level stands in for G. Any risk above is in units "
        "of that level, and is an estimate, not a proved bound."
    )
    return replace(
        plan, epsilon=task.epsilon, phases=(first, *plan.phases[1:]), notes=(*plan.notes, note)
    )
