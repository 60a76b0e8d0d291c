"""Plans as JSON. The keys are the dataclasses' fields, so renaming a field changes the format."""

from dataclasses import fields as declared
from typing import Any

from lipext._localization.choices import LengthChoice, LevelChoice, NormChoice
from lipext._localization.plan import Phase, Plan, Spend
from lipext._trusted.kernel.steps import ObjectiveStep, OutputStep

_STEPS = {"output": OutputStep, "objective": ObjectiveStep}
_CHOICES = {"level": LevelChoice, "length": LengthChoice, "norm": NormChoice}
_TAGS = {kind: tag for tag, kind in (*_STEPS.items(), *_CHOICES.items())}
#: Optional fields that every file has. Any other is written only where it is not at its default.
_ALWAYS_WRITTEN = {
    *("spends", "notes", "start", "blocks", "choices", "label"),
    *("curvature", "radius", "least_noise"),
}


def encode_plan(plan: Plan) -> dict[str, Any]:
    """Return the plan as dictionaries, lists, strings and numbers."""
    phases = [
        _entries(phase) | {"rounds": _tagged(phase.rounds), "choices": _tagged(phase.choices)}
        for phase in plan.phases
    ]
    return _entries(plan) | {"phases": phases, "spends": list(map(_entries, plan.spends))}


def decode_plan(fields: dict[str, Any]) -> Plan:
    """Rebuild a plan. Its constructors check it as they check any other."""
    phases = tuple(
        Phase(
            **phase
            | {
                "rounds": _untagged(phase["rounds"], _STEPS),
                "choices": _untagged(phase["choices"], _CHOICES),
            }
        )
        for phase in fields["phases"]
    )
    spends = tuple(Spend(**spend) for spend in fields["spends"])
    built: dict[str, Any] = {"phases": phases, "spends": spends}
    return Plan(**fields | built)


def _entries(item: Any) -> dict[str, Any]:
    return {
        field.name: getattr(item, field.name)
        for field in declared(item)
        if field.name in _ALWAYS_WRITTEN or getattr(item, field.name) != field.default
    }


def _tagged(items: tuple[Any, ...]) -> list[dict[str, Any]]:
    return [{"kind": _TAGS[type(item)], **_entries(item)} for item in items]


def _untagged(items: list[dict[str, Any]], kinds: dict[str, Any]) -> tuple[Any, ...]:
    return tuple(
        kinds[item["kind"]](**{key: value for key, value in item.items() if key != "kind"})
        for item in items
    )
