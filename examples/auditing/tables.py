"""Degenerate tables, and extreme records to put into them. The last column is the target."""

import numpy as np

MAGNITUDES = (0.0, 5e-324, 1e-160, 1e-9, 1.0, 30.0, 700.0, 1e4, 1e9, 1e18, 1e100, 1e155, 1.7e308)
PERIODS = (2, 4, 5, 12, 16)


def _heavy(rng, size, dim):
    X = rng.standard_t(2, (size, dim))
    return np.column_stack([X, X @ rng.normal(size=dim) / dim + rng.standard_t(2, size)])


def _exact(rng, size, dim):
    X = rng.normal(size=(size, dim))
    return np.column_stack([X, X @ rng.uniform(-1, 1, dim) / dim])


def _separable(rng, size, dim):
    table = _exact(rng, size, dim)
    table[:, -1] = np.sign(table[:, 0])
    table[:, 0] += table[:, -1]
    return table


def _one_hot(rng, size, dim):
    return np.column_stack([np.eye(dim)[rng.integers(dim, size=size)], rng.poisson(2, size)])


def _collinear(rng, size, dim):
    return _heavy(rng, size, 1)[:, [0] * dim + [1]]


def _raw_units(rng, size, dim):
    offsets = rng.choice([0.0, 2000.0, 1.7e9], dim + 1)
    return _heavy(rng, size, dim) * 10.0 ** rng.integers(-9, 10, dim + 1) + offsets


def _sorted(rng, size, dim):
    """Rows in order of their target or of their size, often behind a long run of zeros."""
    table = _heavy(rng, size, dim)
    table[: int(size * rng.choice([0.0, 0.5, 0.99]))] = 0.0
    keys = table[:, -1] if rng.random() < 0.5 else abs(table).max(axis=1)
    return table[np.argsort(rng.choice([-1, 1]) * keys)]


def _one_wave(rng, size):
    """Mark the rows of one wave of a panel. A sample at a fixed stride could hold all or none."""
    period = rng.choice(PERIODS)
    return np.arange(size) % period == rng.choice([0, period - 1])


def _periodic(rng, size, dim):
    """A panel in which one wave has another scale, or all the others have."""
    wave = _one_wave(rng, size) ^ (rng.random() < 0.5)
    table, columns = _heavy(rng, size, dim), rng.choice([1, dim, dim + 1])
    table[wave, :columns] *= rng.choice([0.0, 1e-9, 1e4])
    return table


TABLES = {
    "heavy tails": _heavy,
    "identical rows": lambda rng, size, dim: np.repeat(_heavy(rng, 1, dim), size, axis=0),
    "all zeros": lambda rng, size, dim: np.zeros((size, dim + 1)),
    "separable": _separable,
    "exact fit": _exact,
    "integer ties": lambda rng, size, dim: rng.integers(-1, 3, (size, dim + 1)).astype(float),
    "one-hot": _one_hot,
    "collinear": _collinear,
    "raw units": _raw_units,
    "sorted": _sorted,
    "periodic": _periodic,
    "d > n": lambda rng, size, dim: _heavy(rng, max(dim - 1, 1), dim),
    "n = 1": lambda rng, size, dim: _heavy(rng, 1, dim),
}


def _magnitudes(rng, count):
    return rng.choice(MAGNITUDES, count) * rng.choice([-1.0, 1.0], count)


def _one_entry(rng, row):
    return np.where(np.arange(len(row)) == rng.integers(len(row)), _magnitudes(rng, 1), row)


#: Each takes a generator and an ordinary row.
EXTREMES = {
    "zeros": lambda rng, row: np.zeros_like(row),
    "one magnitude": lambda rng, row: _magnitudes(rng, 1) * rng.choice([-1.0, 1.0], len(row)),
    "largest": lambda rng, row: 1.7e308 * rng.choice([-1.0, 1.0], len(row)),
    "mixed magnitudes": lambda rng, row: _magnitudes(rng, len(row)),
    "any magnitude": lambda rng, row: rng.normal(size=len(row)) * 10 ** rng.uniform(0, 20),
    "one entry": _one_entry,
    "target": lambda rng, row: np.r_[row[:-1], _magnitudes(rng, 1)],
    "features": lambda rng, row: np.r_[_magnitudes(rng, len(row) - 1), row[-1]],
}


def _one_weight(rng, size):
    weights = rng.exponential(size=size)
    weights[rng.integers(size)] = rng.choice(MAGNITUDES)
    return weights


#: Each takes a generator and the number of rows.
WEIGHTS = {
    "none": lambda rng, size: None,
    "one extreme": _one_weight,
    "any magnitude": lambda rng, size: rng.choice(MAGNITUDES, size),
    "all equal": lambda rng, size: np.full(size, rng.choice([5e-324, 1e-9, 1e155, 1.7e308])),
    "all zero": lambda rng, size: np.zeros(size),
    "zero but for one": lambda rng, size: 1.0 * (np.arange(size) == rng.integers(size)),
    "a run of zeros": lambda rng, size: 1.0 * (np.arange(size) >= size * rng.choice([0.5, 0.99])),
    "periodic zeros": lambda rng, size: 1.0 * _one_wave(rng, size),
}
GROUPS = {
    "records": lambda rng, size: None,
    "short histories": lambda rng, size: rng.integers(size // 3 + 1, size=size),
    "one long history": lambda rng, size: np.arange(size) * (rng.random(size) < 0.3),
    "one person": lambda rng, size: np.zeros(size, dtype=int),
}
