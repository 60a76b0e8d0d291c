"""When a step reads less than the whole table. Each rule keeps the evidence that it needs."""

import math
from dataclasses import replace
from typing import TypeVar

from lipext._fitting.forecast import Forecast
from lipext._trusted.kernel import Kernel

Chunk = TypeVar("Chunk")

#: A sample has at least this many units, and at most one in this many.
_LEAST_UNITS, _LEAST_SAVING = 2**15, 4
#: A cluster sends a sample to the client, so it holds no more numbers than this.
_MOST_ENTRIES = 2**24
#: A sample with this many units for each unit of evidence keeps 89% of it.
_UNITS_FOR_EVIDENCE = 4.0
#: A sample shows a share of the units once it holds this many of them.
_WITNESSES = 100
#: A pilot's sample has at least this many numbers, and this many units for each weight.
_PILOT_ENTRIES, _PILOT_UNITS = 2**20, 250
#: It has one in so many units: the first of these that serves.
_PILOT_SAVINGS = (16, 8, 4)
#: On it, a pilot has at most this many times the noise, or else at most this much.
_PILOT_NOISIER, _PILOT_NOISE = 2.5, 1e-4
#: A block has at least this many columns, and this many units at an ε of 1.
_BLOCK_COLUMNS, _BLOCK_UNITS = 40, 2**13
#: A table with fewer numbers than this stays whole.
_LEAST_TO_CUT = 2**24
#: On a cluster each block takes a pass.
_MOST_BLOCKS = 12


def sampled(
    kernel: Kernel[Chunk], epsilon: float, width: int, share: float = 0.0
) -> tuple[Kernel[Chunk], float]:
    """Return the units for one mechanism on rows of `width` numbers, and what it spends on them.

    It costs `epsilon`. If only a `share` of the units must be seen, there is evidence to spare.
    """
    size = _UNITS_FOR_EVIDENCE * kernel.size * epsilon
    size = max(_WITNESSES / share if share else size, _LEAST_UNITS)
    if _LEAST_SAVING * size > kernel.size or size * width > _MOST_ENTRIES:
        return kernel, epsilon
    sample = kernel.sample(math.ceil(size), epsilon)
    return sample, sample.remaining


def for_pilot(whole: Forecast) -> Forecast | None:
    """Return the forecast of a pilot round on a sample, or None if it had better read all units.

    A pilot sets only the next round's scale and the point that its ridge pulls towards.
    """
    for saving in _PILOT_SAVINGS:
        size = min(whole.size // saving, _MOST_ENTRIES // whole.dim)
        if size * whole.dim < _PILOT_ENTRIES or size < _PILOT_UNITS * whole.dim:
            continue
        gain = math.log1p(-math.expm1(-whole.epsilon) * (whole.size / size - 1))  # Amplification.
        part = replace(whole, size=size, epsilon=whole.epsilon + gain)
        if part.noise <= max(_PILOT_NOISIER * whole.noise, _PILOT_NOISE):
            return part
    return None


def count_blocks(units: int, columns: int, epsilon: float) -> int:
    """Return into how many blocks to cut both the units and the columns.

    A unit's say is divided among its columns. So if each of k blocks of units speaks of one block
    of columns, every column gets as much evidence as before, from 1/k of the entries. The dearest
    block sets the cost for all, which is about a tenth more ε, so only a large table is cut.
    """
    if units * columns < _LEAST_TO_CUT:
        return 1
    by_units = int(units * min(epsilon, 1.0) / _BLOCK_UNITS)
    return max(min(by_units, columns // _BLOCK_COLUMNS, _MOST_BLOCKS), 1)
