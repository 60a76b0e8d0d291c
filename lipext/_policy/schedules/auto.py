"""The default schedule: a few phases on all records, by the route that the loss allows."""

from lipext._localization.plan import Plan
from lipext._policy.schedules.objective import objective_phases
from lipext._policy.schedules.output import output_phases
from lipext._policy.schedules.task import TOO_SMALL, Task

_GUARANTEE = "This schedule is tuned for ordinary sizes. It proves privacy, but no bound on risk."
#: Past this predicted share of the signal lost, the plan says that n is too small.
_HOPELESS = 0.5


def auto(task: Task) -> Plan:
    """Return the plan with the least predicted error."""
    phases, error = (output_phases if task.growth is None else objective_phases)(task)
    return task.plan("auto", phases, [_GUARANTEE, TOO_SMALL] if error > _HOPELESS else [_GUARANTEE])
