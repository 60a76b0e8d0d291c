"""Fitted estimators as JSON. A key that version 1 lacks is written only where it says something."""

import inspect
import json
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lipext import _validation
from lipext._api.storage import files, shapes
from lipext._api.storage.files import with_integers
from lipext._api.storage.values import decode_dtype, decode_value, encode_value, keeps_type
from lipext._localization.plan import Plan
from lipext._trusted.arrays import finite_array
from lipext._trusted.frames import hashing
from lipext._trusted.frames.features import positions_among
from lipext._trusted.frames.schema import Encoding
from lipext._trusted.frames.values import TIMES, is_missing
from lipext._types import Array

_NUMBER = (None, float, dict)
_PAIRS = {"by_name": [list]}
_SHAPE = {
    "weights": [(float, [float])],
    "intercept": (float, [float]),
    "columns": int,
    "feature_names": (None, [str]),
    "column_names": list,
    "categories": [{"column": int, "levels": list}],
    "classes": (None, {"labels": list, "dtype": str}),
    "multinomial": bool,
    "bounds": [[(None, float)]],
    "score_bounds": [(None, float)],
    "stderr": [[(None, float)]],
    "fill_values": [float],
    "text": [{"column": int, "buckets": int, "kept": [{"bucket": int, "name": (None, str)}]}],
    "time_columns": [int],
    "time_kinds": [str],
    "caseless": bool,
    # The estimator checks its other parameters. Only a fit can check more of these.
    "parameters": {
        "centers": (None, float, [_NUMBER], _PAIRS),
        "scales": (None, float, [_NUMBER], _PAIRS),
        "target_center": _NUMBER,
        "target_scale": _NUMBER,
        "categories": (None, _PAIRS),
        "classes": (None, list),
        "class_weight": (None, str, _PAIRS),
    },
}
#: An array of labels pads each to the longest, and each level's name repeats its column's. They
#: may grow to this many characters.
_MOST_CHARACTERS = 2**25

#: A seed would let a reader remove the noise, and a budget means nothing outside its process.
_NEVER_SAVED = ("random_state", "budget")
#: Any other parameter is saved only where it is not at its default.
_ALWAYS_SAVED = (
    *("epsilon", "fit_intercept", "centers", "scales", "target_center", "target_scale"),
    *("classes", "nan_policy", "n_jobs", "progress", "quantile", "threshold"),
)


def encode_estimator(model: Any, kind: type) -> dict[str, Any]:
    """Return what a fitted estimator adds to the envelope. `kind` is the class to open it."""
    encoding: Encoding = model._encoding()
    names = getattr(model, "feature_names_in_", None)
    classes = getattr(model, "classes_", None)
    if classes is not None:
        classes = {"labels": _encode_list(classes), "dtype": classes.dtype.str}
    optional = {
        "bounds": _encode_bounds(model.bounds_),
        "score_bounds": _encode_bounds(model.score_bounds_),
        "fill_values": encoding.blank_level and model.fill_values_.tolist(),
        "text": [
            {
                "column": column,
                "buckets": encoding.buckets,
                "kept": [{"bucket": bucket, "name": name} for bucket, name in kept.items()],
            }
            for column, kept in encoding.text.items()
        ],
        "stderr": hasattr(model, "stderr_")
        and [
            [error if error < np.inf else None, freedom]
            for error, freedom in np.c_[model.stderr_, model.degrees_of_freedom_].tolist()
        ],
        "multinomial": getattr(model, "multi_class_", None) == "multinomial",
        "time_columns": list(encoding.times),
        "time_kinds": list(encoding.time_kinds),
        "caseless": bool(encoding.text) and not encoding.old_spelling,
        "column_names": _encode_list(model._other_names or ()),
    }
    content = {
        **files.seeding(model.seeded_),
        "weights": model.coef_.tolist(),
        "intercept": np.asarray(model.intercept_).tolist(),
        "columns": int(model.n_features_in_),
        "feature_names": None if names is None else names.tolist(),
        "categories": [
            {"column": column, "levels": _encode_list(levels)}
            for column, levels in encoding.categories.items()
        ],
        "classes": classes,
        **{key: value for key, value in optional.items() if value},
        "parameters": _encode_parameters(model, kind, encoding),
    }
    try:
        document = with_integers(json.loads(json.dumps(content)))
        _check_copy(model, decode_estimator(kind, document, model.plan_))
    except files.FAULTS as error:
        raise ValueError(
            f"this model was not saved, since its file would not give it back: {files.cause(error)}"
        ) from None
    return content


def _check_copy(model: Any, copy: Any) -> None:
    """Refuse a value that the copy would not recognise. A level needs only its text for that."""
    ours, theirs = model._encoding(), copy._encoding()
    exact = (*ours.names, *getattr(model, "classes_", ()))
    lost = [value for value in exact if not keeps_type(value)]
    for column, levels in ours.categories.items():
        places = positions_among(levels, theirs.categories[column])
        lost += [level for place, level in enumerate(levels) if places[place] != place]
    if lost:
        raise ValueError(
            f"a column name, label or level has the type {type(lost[0]).__name__}, which a file "
            "cannot hold. Pickle the model, or use strings in its place"
        )


def decode_estimator(kind: type, document: dict[str, Any], plan: Plan) -> Any:
    """Rebuild a fitted estimator of the given class."""
    shapes.check(document, _SHAPE)
    model = _decode_parameters(kind, document["parameters"])
    model.seeded_ = document.get("seeded")
    encoding = _decode_encoding(document)
    if document["feature_names"] is not None:
        model.feature_names_in_ = np.array(encoding.names, dtype=object)
    if hasattr(model, "classes") != (document["classes"] is not None):
        raise ValueError("a classifier has classes, and a regressor has none")
    models: tuple[int, ...] = ()
    if hasattr(model, "classes"):
        model.classes_ = _decode_classes(document["classes"])
        models = (len(model.classes_) if len(model.classes_) > 2 else 1,)
    if hasattr(model, "predict_proba"):
        model.multi_class_ = "multinomial" if document.get("multinomial") else "ovr"
    coefficients = finite_array("weights", document["weights"]).copy()
    intercept = finite_array("intercept", document["intercept"])
    if intercept.shape != models or coefficients.shape[:-1] != models or not coefficients.ndim:
        raise ValueError("its weights and intercept do not match its classes")
    width = coefficients.shape[-1]
    encoding = encoding.with_width(width)
    if not encoding.baseline and model.fit_intercept and intercept.any():
        raise ValueError("its weights do not match its levels")
    fill_values = None
    if encoding.blank_level:
        fill_values = finite_array("fill_values", document["fill_values"])
        if fill_values.shape != (width,):
            raise ValueError("its fill values do not match its weights")
    model._adopt(
        encoding,
        plan,
        coefficients,
        intercept.copy() if models else float(intercept),
        _decode_bounds(document, "bounds", (2, width)),
        None if fill_values is None else fill_values.copy(),
        _decode_bounds(document, "score_bounds", (2,)),
    )
    if "stderr" in document:
        if not hasattr(model, "inference") or intercept.size != 1:
            raise ValueError("it has standard errors, which a model of its kind cannot have")
        model.stderr_, model.degrees_of_freedom_ = _decode_errors(document["stderr"], width)
    return model


def _decode_classes(entry: dict[str, Any]) -> NDArray[Any]:
    labels, dtype = decode_value(entry["labels"]), decode_dtype(entry["dtype"], "biufUSOmM")
    _check_distinct("labels", labels, least=2)
    _check_length("labels", len(labels) * max(len(str(label)) for label in labels))
    with np.errstate(all="ignore"):
        classes = np.array(labels, dtype)
    if classes.shape != (len(labels),) or _encode_list(classes) != _encode_list(labels):
        raise ValueError("its labels do not fit their dtype")
    if dtype.kind in "biuf" and (classes[1:] <= classes[:-1]).any():
        raise ValueError("its labels are out of order")
    return classes


def _check_distinct(what: str, items: Sequence[Any], least: int = 0) -> None:
    if any(map(is_missing, items)) or len(set(items)) < max(len(items), least):
        raise ValueError(f"its {what} are too few, or one of them is blank or repeated")


def _check_length(what: str, characters: int) -> None:
    if characters > _MOST_CHARACTERS:
        raise ValueError(f"its {what} would take over {_MOST_CHARACTERS:,} characters")


def _decode_encoding(document: dict[str, Any]) -> Encoding:
    count = _validation.count("columns", document["columns"])
    names = document["feature_names"]
    if names is None:
        names = document.get("column_names")
    if names is not None and len(names) != count:
        raise ValueError("it does not have one name for each column")
    declared, text = document["categories"], document.get("text", [])
    times = document.get("time_columns", [])
    if count > np.shape(document["weights"])[-1] + len(declared) + len(text):
        raise ValueError("its weights do not match its columns")
    listed = [item["column"] for item in (*declared, *text)] + times
    if len(set(listed)) < len(listed) or not set(listed) <= set(range(count)):
        raise ValueError("it describes a column twice, or one that it lacks")
    buckets = _validation.count("buckets", text[0]["buckets"] if text else 1)
    if hashing.HASHES % buckets or any(item["buckets"] != buckets for item in text):
        raise ValueError("its numbers of buckets differ, or are out of range")
    kept = {item["column"]: {k["bucket"]: k["name"] for k in item["kept"]} for item in text}
    if not set().union(*kept.values()) <= set(range(buckets + 1)):
        raise ValueError("its buckets of text are out of range")
    for item in text:
        _check_distinct("buckets", [each["bucket"] for each in item["kept"]])
    categories = {item["column"]: decode_value(item["levels"]) for item in declared}
    for levels in categories.values():
        _check_distinct("levels", levels, least=1)
    names = tuple(range(count)) if names is None else decode_value(names)
    lengths = (len(str(names[i])) * len(levels) for i, levels in (categories | kept).items())
    _check_length("names", sum(lengths))
    kinds = document.get("time_kinds", [])
    if kinds and (len(kinds) != len(times) or not set(kinds) <= set(TIMES)):
        raise ValueError("its kinds of time do not match its columns")
    return Encoding(
        names=names,
        categories=categories,
        text=kept,
        buckets=buckets,
        times=tuple(times),
        blank_level="fill_values" in document,
        time_kinds=tuple(kinds),
        old_spelling=document.get("caseless") is not True,
    )


def _encode_bounds(bounds: Array) -> Any:
    """Return the lower and the upper ends with null for infinity, or None if none is finite."""
    is_finite = np.isfinite(bounds)
    return np.where(is_finite, bounds, np.array(None)).tolist() if is_finite.any() else None


def _decode_bounds(document: dict[str, Any], key: str, shape: tuple[int, ...]) -> Array | None:
    if key not in document:
        return None
    bounds = np.array(document[key], dtype=np.float64)  # null becomes NaN.
    if bounds.shape != shape or np.isinf(bounds).any() or (bounds[0] > bounds[1]).any():
        raise ValueError(f"its {key} do not match its weights, or are in the wrong order")
    return np.where(np.isnan(bounds.T), [-np.inf, np.inf], bounds.T).T.copy()


def _decode_errors(pairs: Any, width: int) -> tuple[Any, Any]:
    errors = np.array(pairs, dtype=np.float64)  # null becomes NaN.
    if errors.shape != (width + 1, 2) or (errors[:, 0] < 0).any() or not (errors[:, 1] > 2).all():
        raise ValueError("its standard errors do not match its weights, or are out of range")
    return np.where(np.isnan(errors[:, 0]), np.inf, errors[:, 0]), errors[:, 1].copy()


def _encode_list(items: Any) -> list[Any]:
    return [encode_value(item) for item in items]


def _encode_parameters(model: Any, kind: type, encoding: Encoding) -> dict[str, Any]:
    is_named = encoding.names != tuple(range(len(encoding.names)))
    saved = {}
    for name, parameter in sorted(inspect.signature(kind).parameters.items()):
        if name in _NEVER_SAVED:
            continue
        value = getattr(model, name)
        if name in ("centers", "scales") and hasattr(value, "iloc") and is_named:
            value = dict(value)
        if name == "categories" and value is not None:  # As they were read, whatever held them.
            read = {encoding.names[i]: levels for i, levels in encoding.categories.items()}
            value = {key: list(read[key]) for key in value if key in read}
        encoded = _encode_parameter(value)
        if name in _ALWAYS_SAVED or encoded != parameter.default:
            saved[name] = encoded
    return saved


def _encode_parameter(value: Any) -> Any:
    """NaN, which marks an absent centre or scale, becomes null."""
    if isinstance(value, Mapping):  # As pairs, since JSON would turn a key into a string.
        return {"by_name": [[encode_value(k), _encode_parameter(v)] for k, v in value.items()]}
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value[()]
    if np.iterable(value) and not isinstance(value, str | bytes):
        return [_encode_entry(item) for item in value]
    return _encode_entry(value)


def _encode_entry(value: Any) -> Any:
    return None if isinstance(value, numbers.Real) and value != value else encode_value(value)


def _decode_parameters(kind: type, saved: dict[str, Any]) -> Any:
    """Return an unfitted estimator."""
    known = inspect.signature(kind).parameters.keys() - set(_NEVER_SAVED)
    if wrong := sorted(saved.keys() - known) or sorted((known & set(_ALWAYS_SAVED)) - saved.keys()):
        raise KeyError(f"parameters.{wrong[0]}")
    model = kind(**{name: _decode_parameter(name, item) for name, item in saved.items()})
    model._check_parameters()
    model._family()
    return model


def _decode_parameter(name: str, item: Any) -> Any:
    if isinstance(item, dict) and "by_name" in item:
        return {decode_value(key): _decode_parameter(name, part) for key, part in item["by_name"]}
    if isinstance(item, list):
        return list(decode_value(item))
    return with_integers(item) if name == "n_jobs" else decode_value(item)
