"""Opens any saved model."""

from typing import Any

from lipext._api.release import Release
from lipext._api.storage import files, shapes
from lipext._trusted.arrays import finite_vector
from lipext._trusted.layout import Layout

#: A plan's constructors check its numbers and its named options.
_SHAPE = {
    "kind": str,
    "epsilon": float,
    "seeded": bool,
    "layout": {"names": (None, [str]), "shapes": [[int]]},
    "plan": {
        "size": float,
        "schedule": str,
        "notes": [str],
        "spends": [{"purpose": str}],
        "phases": [
            {"start": int, "label": str, "rounds": [{"free_curvature": bool}], "choices": [dict]}
        ],
    },
}


def load(file: files.File) -> Any:
    """Open a `Release` or a fitted estimator that was written with its `save` method.

    Unlike a pickle, the file cannot run code.

    Parameters
    ----------
    file : path or open file

    Raises
    ------
    ValueError
        If the file is truncated, damaged, not a lipext model, or in a newer format.
    """
    document = files.read(file)
    try:
        return _rebuild(document)
    except files.FAULTS as error:
        raise ValueError(f"{files.name_of(file)} is damaged: {files.cause(error)}") from None


def _rebuild(document: dict[str, Any]) -> Any:
    shapes.check(document, _SHAPE)
    plan = files.decode_plan(document["plan"])
    if document["epsilon"] != plan.epsilon:
        raise ValueError("its epsilon is not that of its plan")
    if document["privacy_unit"] != plan.privacy_unit:
        raise ValueError("its privacy unit is not that of its plan")
    if document["kind"] == "Release":
        shapes.check(document["weights"], [float], "weights")
        weights = finite_vector("weights", document["weights"], plan.dim).copy()
        layout = Layout.from_json(document["layout"]) if "layout" in document else None
        if layout is not None and layout.size != plan.dim:
            raise ValueError("its layout does not hold its number of weights")
        w = weights if layout is None else layout.unflatten(weights)
        return Release(w, plan, document.get("seeded"))
    from lipext._api import estimators  # These need scikit-learn.
    from lipext._api.storage.estimators import decode_estimator

    kinds = {name: getattr(estimators, name) for name in estimators.__all__}
    return decode_estimator(kinds[document["kind"]], document, plan)
