"""A whole fit, with the steps for nominal columns around the pipeline."""

import math
from collections.abc import Callable
from dataclasses import replace

from lipext._fitting import blanks, rates, text
from lipext._fitting.allocation import Allocation, allocate
from lipext._fitting.families import Family
from lipext._fitting.inference import budget
from lipext._fitting.log_linear import LogLinear
from lipext._fitting.pipeline import Fit
from lipext._fitting.schema import Model, Schema
from lipext._trusted.frames.encoding import Encoding
from lipext._trusted.frames.rows import Rows
from lipext._trusted.kernel import Kernel


def allocate_all(schema: Schema, family: Family, encoding: Encoding) -> Allocation:
    """Divide ε between these steps and the pipeline."""
    lines = text.lines(len(encoding.text), len(encoding.names)) + budget.lines(schema, family)
    if isinstance(family, LogLinear):
        lines += rates.lines()
    return allocate(
        schema, family, lines + blanks.lines(encoding.blank_level * len(encoding.categories))
    )


def run(
    kernel: Kernel[Rows],
    schema: Schema,
    allocation: Allocation,
    family: Family,
    encoding: Encoding,
    advance: Callable[[int], object],
) -> tuple[text.TextLevels, Model]:
    """Return the levels of the text columns, and the model that has them."""
    declared, seen = schema.levels[: len(encoding.categories)], None
    if allocation[blanks.LINE]:
        seen = blanks.find_blanks(kernel, declared, allocation[blanks.LINE])
    levels = text.find_levels(kernel, len(encoding.text), allocation[text.LINE])
    if encoding.text:
        kernel, schema = kernel.map(levels.recode), replace(schema, levels=declared + levels.levels)
    pipeline: type[Fit] = rates.RateFit if isinstance(family, LogLinear) else Fit
    model = pipeline(kernel, schema, allocation, family, advance).run()
    if seen is None:
        return levels, model
    mended = blanks.with_plausible_blanks(model.coefficients, len(schema.flags), declared, seen)
    if model.uncertainty:  # What was set by a rule has no standard error.
        model.uncertainty.coefficients[:, mended[0] != model.coefficients[0]] = math.nan
    return levels, model._replace(coefficients=mended)
