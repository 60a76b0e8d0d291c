"""Fitted estimators as JSON. A key that version 1 lacks is written only where it says something.

Among levels, labels and column names, strings, finite numbers and booleans stand as they are.
Any other value is an object with one key, its type. One of an unknown type is saved as its text,
by which a level is still recognised. Reading a value runs no code of the file's choosing.
"""

import datetime
import inspect
import math
import numbers
from collections.abc import Callable, Mapping
from decimal import Decimal
from fractions import Fraction
from importlib import import_module
from typing import Any

import numpy as np

from lipext import _validation
from lipext._api.storage.files import with_integers
from lipext._localization.plan import Plan
from lipext._trusted.arrays import finite_array
from lipext._trusted.frames import hashing
from lipext._trusted.frames.schema import Encoding
from lipext._types import Array


def encode_value(value: Any) -> Any:
    """Return one hashable value as JSON's types."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        return {"numpy": [value.dtype.str, str(value.astype(np.int64))]}
    if isinstance(value, np.generic):
        value = float(value) if value.dtype.kind == "f" else value.item()
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": repr(value)}
    if isinstance(value, tuple):
        return {"tuple": [encode_value(item) for item in value]}
    if type(value).__module__.startswith("pandas") and (found := _encode_pandas(value)):
        return found
    for kind in (datetime.datetime, datetime.date, datetime.time):
        if isinstance(value, kind):
            return {kind.__name__: value.isoformat()}
    if isinstance(value, datetime.timedelta):
        return {"timedelta": [value.days, value.seconds, value.microseconds]}
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if isinstance(value, Decimal):
        return {"decimal": str(value)}
    if isinstance(value, numbers.Rational):
        return {"fraction": str(Fraction(value))}
    return str(value)


def _encode_pandas(value: Any) -> dict[str, Any] | None:
    match type(value).__name__:
        case "Interval":
            return {"interval": [encode_value(value.left), encode_value(value.right), value.closed]}
        case "Timestamp":
            return {"timestamp": value.isoformat()}
        case "Timedelta":
            return {"pandas_timedelta": encode_value(value.to_numpy())}
        case "Period":
            return {"period": [str(value.ordinal), value.freqstr]}
    return None


def decode_value(item: Any) -> Any:
    """Invert `encode_value`. Version 1 wrote tuples as bare lists."""
    if isinstance(item, list):
        return tuple(map(decode_value, item))
    if not isinstance(item, dict):
        return item
    ((kind, content),) = item.items()
    return _DECODERS[kind](content)


def _pandas() -> Any:
    try:
        return import_module("pandas")
    except ImportError:
        raise ImportError("this model has levels of pandas' types: install pandas") from None


_DECODERS: dict[str, Callable[[Any], Any]] = {
    "numpy": lambda pair: np.int64(pair[1]).astype(pair[0]),
    "float": float,
    "tuple": decode_value,
    "datetime": datetime.datetime.fromisoformat,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "timedelta": lambda parts: datetime.timedelta(*parts),
    "bytes": bytes.fromhex,
    "decimal": Decimal,
    "fraction": Fraction,
    "interval": lambda parts: _pandas().Interval(*decode_value(parts)),
    "timestamp": lambda text: _pandas().Timestamp(text),
    "pandas_timedelta": lambda item: _pandas().Timedelta(decode_value(item)),
    "period": lambda pair: _pandas().Period(ordinal=int(pair[0]), freq=pair[1]),
}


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
        "column_names": _encode_list(model._other_names or ()),
    }
    return {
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


def decode_estimator(kind: type, document: dict[str, Any], plan: Plan) -> Any:
    """Rebuild a fitted estimator of the given class."""
    model = kind(**{k: _decode_parameter(k, v) for k, v in document["parameters"].items()})
    encoding = _decode_encoding(document)
    if document["feature_names"] is not None:
        model.feature_names_in_ = np.array(encoding.names, dtype=object)
    models: tuple[int, ...] = ()
    if hasattr(model, "classes"):
        labels = decode_value(document["classes"]["labels"])
        model.classes_ = np.array(labels, document["classes"]["dtype"])
        models = (len(model.classes_) if len(model.classes_) > 2 else 1,)
    if hasattr(model, "predict_proba"):
        model.multi_class_ = "multinomial" if document.get("multinomial") is True else "ovr"
    coefficients = finite_array("weights", document["weights"]).copy()
    intercept = finite_array("intercept", document["intercept"])
    if intercept.shape != models or coefficients.shape[:-1] != models or not coefficients.ndim:
        raise ValueError("its weights and intercept do not match its classes")
    width = coefficients.shape[-1]
    fill_values = None
    if encoding.blank_level:
        fill_values = finite_array("fill_values", document["fill_values"])
        if fill_values.shape != (width,):
            raise ValueError("its fill values do not match its weights")
    model._adopt(
        encoding.with_width(width),
        plan,
        coefficients,
        intercept.copy() if models else float(intercept),
        _decode_bounds(document, "bounds", (2, width)),
        None if fill_values is None else fill_values.copy(),
        _decode_bounds(document, "score_bounds", (2,)),
    )
    if "stderr" in document:
        model.stderr_, model.degrees_of_freedom_ = _decode_errors(document["stderr"], width)
    return model


def _decode_encoding(document: dict[str, Any]) -> Encoding:
    count = _validation.count("columns", document["columns"])
    names = document["feature_names"] or document.get("column_names")
    if names is not None and (not isinstance(names, list) or len(names) != count):
        raise ValueError("it does not have one name for each column")
    declared, text = document["categories"], document.get("text", [])
    times = document.get("time_columns", [])
    if count > np.shape(document["weights"])[-1] + len(declared) + len(text):
        raise ValueError("its weights do not match its columns")
    listed = [item["column"] for item in (*declared, *text)] + times
    if len(set(listed)) < len(listed) or not set(listed) <= set(range(count)):
        raise ValueError("it describes a column twice, or one that it lacks")
    (buckets,) = {item["buckets"] for item in text} or {1}
    kept = {item["column"]: {k["bucket"]: k["name"] for k in item["kept"]} for item in text}
    is_valid = hashing.HASHES % _validation.count("buckets", buckets) == 0
    if not is_valid or not set().union(*kept.values()) <= set(range(buckets + 1)):
        raise ValueError("its buckets of text are out of range")
    return Encoding(
        names=tuple(range(count)) if names is None else decode_value(names),
        categories={item["column"]: decode_value(item["levels"]) for item in declared},
        text=kept,
        buckets=buckets,
        times=tuple(times),
        blank_level="fill_values" in document,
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


def _decode_parameter(name: str, item: Any) -> Any:
    if isinstance(item, dict) and "by_name" in item:
        return {decode_value(key): _decode_parameter(name, part) for key, part in item["by_name"]}
    if isinstance(item, list):
        return list(decode_value(item))
    return with_integers(item) if name == "n_jobs" else decode_value(item)
