"""The envelope that every saved model shares: its format, version, kind, guarantee and plan.

A plan's keys are the dataclasses' fields, so renaming a field changes the format.
"""

import json
import os
from collections.abc import Iterator
from dataclasses import fields as declared
from pathlib import Path
from typing import IO, Any, TypeAlias

from lipext._localization.plan import LengthChoice, LevelChoice, NormChoice, Phase, Plan, Spend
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


File: TypeAlias = str | os.PathLike[str] | IO[Any]

FORMAT = "lipext"
VERSION = 3
#: The keys, at any depth, that a reader of version 2 knows. It would refuse or misread a file with
#: any other, so such a file claims version 3. All the rest still open in lipext 0.2.
_KEYS_OF_VERSION_2 = frozenset(
    """
    format version kind epsilon privacy_unit weights layout names shapes
    plan size dim schedule extension phases spends notes unit purpose rounds start blocks choices
    label lipschitz regularization accuracy curvature radius least_noise output_epsilon euclidean
    free_curvature walk_share steep lowest usual highest power stretch longest share margin
    intercept columns feature_names column_names categories column levels classes labels dtype
    multinomial bounds stderr fill_values text buckets kept bucket name time_columns
    parameters centers scales target_center target_scale class_weight extrapolate fit_intercept
    inference n_jobs nan_policy progress quantile threshold by_name
    numpy float tuple datetime date time timedelta bytes decimal fraction interval timestamp
    pandas_timedelta period
    """.split()  # noqa: SIM905
)
#: A reader that ignores these still has the right model.
_IGNORABLE_KEYS = frozenset({"seeded"})
#: Under these keys 1.0 is the user's own number. Elsewhere it may be a count that a tool rewrote.
_VERBATIM = frozenset({"weights", "parameters", "levels", "labels", "column_names"})


def write(file: File, kind: str, plan: Plan, content: dict[str, Any]) -> None:
    """Write a model. Floats are written in full, so they read back bit for bit."""
    document = {
        "format": FORMAT,
        "version": 2,
        "kind": kind,
        "epsilon": plan.epsilon,
        "privacy_unit": plan.privacy_unit,
        **content,
        "plan": encode_plan(plan),
    }
    if not set(_keys(document)) <= _KEYS_OF_VERSION_2 | _IGNORABLE_KEYS:
        document["version"] = VERSION
    text = json.dumps(document, indent=1, allow_nan=False) + "\n"
    if isinstance(file, str | os.PathLike):
        Path(file).write_text(text, encoding="utf-8")
    else:
        file.write(text)


def _keys(item: Any) -> Iterator[str]:
    if isinstance(item, dict):
        yield from item
        yield from _keys(list(item.values()))
    elif isinstance(item, list | tuple):
        for part in item:
            yield from _keys(part)


def seeding(seeded: bool | None) -> dict[str, bool]:
    """Return the entry that says whether the fit was seeded, or none if that is not known."""
    return {} if seeded is None else {"seeded": bool(seeded)}


def read(file: File) -> dict[str, Any]:
    """Return the document of a file that is ours, in a version that we know."""
    raw = Path(file).read_bytes() if isinstance(file, str | os.PathLike) else file.read()
    try:
        # From bytes, json detects UTF-8, -16 and -32, and skips a byte-order mark.
        document = json.loads(raw.removeprefix("\ufeff") if isinstance(raw, str) else raw)
        document = with_integers(document)
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"{name_of(file)} is not complete JSON, so it is truncated or not a lipext model "
            f"({error})"
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f'{name_of(file)} is not a lipext model: it lacks "format": "{FORMAT}"')
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"{name_of(file)} is damaged: its format version is {version!r}")
    if version > VERSION:
        raise ValueError(
            f"{name_of(file)} has format version {version}, which is newer than this release of "
            f"lipext reads (up to {VERSION}); upgrade lipext"
        )
    return document


def with_integers(item: Any) -> Any:
    """Return JSON with its whole numbers as integers, since JSON does not tell 1 from 1.0."""
    if isinstance(item, dict):
        return {
            key: part if key in _VERBATIM else with_integers(part) for key, part in item.items()
        }
    if isinstance(item, list):
        return [with_integers(part) for part in item]
    is_whole = isinstance(item, float) and item.is_integer() and 0 <= item < 2**53
    return int(item) if is_whole else item


#: What the rebuilding of a model may raise, if an entry is wrong.
FAULTS = (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError)


def cause(fault: Exception) -> str:
    """Return one of `FAULTS` in words."""
    return f"the entry {fault} is missing or unknown" if isinstance(fault, KeyError) else str(fault)


def name_of(file: File) -> str:
    """Return what to call a file in a message."""
    return repr(os.fspath(file)) if isinstance(file, str | os.PathLike) else "the file"
