"""The forms in which an estimator can be given a table, each with something rare in one record.

Each takes a generator and the features. It returns X, and the estimator's options for it.
"""

import numpy as np
import pandas as pd
from scipy import sparse

_WORDS = np.array(["north", "south", "east", "west"], dtype=object)
_RARE_TEXT = ("", " ", "n/a", "1,5", "2020-01-01", "\0", "ß" * 5000, "<blank>", None)
_RARE_TIMES = ("1678-01-01", "2262-01-01", "NaT")


def _mixed(rng, X):
    size, rare = len(X), rng.integers(len(X))
    text = _WORDS[rng.integers(len(_WORDS), size=size)]
    days = np.datetime64("2020-01-01", "ns") + rng.integers(999, size=size).astype("m8[D]")
    text[rare], days[rare] = _RARE_TEXT[rng.integers(len(_RARE_TEXT))], rng.choice(_RARE_TIMES)
    is_rare = np.arange(size) == rare
    return pd.DataFrame(X).add_prefix("x").assign(
        text=pd.array(text, dtype="string"),
        name=[f"someone {chr(97 + i % 26)}{i}" for i in range(size)],
        day=days,
        flag=is_rare,
        kind=pd.Categorical.from_codes(is_rare * 1, ["usual", "rare", "absent"]),
    ), {"nan_policy": str(rng.choice(["omit", "impute"]))}


def _blanks(rng, X):
    blank = rng.random(X.shape) < rng.choice([0.01, 0.5, 1.0])
    return np.where(blank, np.nan, X), {"nan_policy": str(rng.choice(["omit", "impute"]))}


def _sparse(rng, X):
    return sparse.csr_array(X * (rng.random(X.shape) < rng.choice([0.0, 0.1, 1.0]))), {}


def _single_precision(rng, X):
    most = np.finfo(np.float32).max
    return np.clip(X, -most, most).astype(np.float32), {}


FORMS = {
    "array": lambda rng, X: (X, {}),
    "float32": _single_precision,
    "blanks": _blanks,
    "sparse": _sparse,
    "text and dates": _mixed,
}
