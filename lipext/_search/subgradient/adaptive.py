"""The paper's Algorithm 4, with the certificate that its subgradients give along the way."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from lipext._trusted.certificates.arithmetic import row_norms
from lipext._trusted.certificates.averages import Evidence, Tally, submit, witness
from lipext._trusted.certificates.limits import PRACTICAL_ITERATIONS, hopeless
from lipext._trusted.certificates.objective import Objective
from lipext._trusted.domains.arithmetic import norms
from lipext._trusted.domains.base import Domain
from lipext._types import Array


def algorithm_4(
    ask: Callable[[Array], tuple[Array, Evidence]],
    domain: Domain,
    start: Array,
    accuracy: float,
    limit: int,
) -> Iterator[tuple[int, Evidence]]:
    """Run Algorithm 4 on a product of copies of the domain, one for each row of `start`.

    `ask` returns a subgradient. At a few iterations of every doubling this yields the iteration
    count with the mean evidence of the whole run, and of the latest stretch. It ends by the printed
    rule, which makes the first of these certify three quarters of `accuracy`, or at `limit`.
    """
    diameter = domain.diameter * math.sqrt(len(start))
    points, root = start, 0.0
    tallies: list[Tally] = []
    for iteration in range(1, limit + 1):
        gradient, evidence = ask(points)
        length = float(norms(gradient.ravel()))
        if not 0 < length < math.inf or diameter == 0:
            yield iteration, Tally(evidence).mean()
            return
        for tally in tallies:
            tally.add(evidence)
        if (iteration - 1).bit_count() <= 1:
            tallies = [*tallies[:1], Tally(evidence)]
        root = math.hypot(root, length)
        step = diameter / root
        error = min(diameter, accuracy * step / (6 * diameter)) / math.sqrt(len(start))
        points = domain._project_within(points - step * gradient, error)
        finished = 3 * diameter * root <= accuracy * iteration or iteration == limit
        if finished or iteration % 2 ** max(iteration.bit_length() - 3, 2) == 0:
            for tally in tallies:
                yield iteration, tally.mean()
        if finished:
            return


def subgradient(objective: Objective) -> None:
    """Run Algorithm 4 on the joint program, whose rows are w and then each record's y."""
    domain, oracle, size = objective.domain, objective.oracle, objective.size

    def ask(points: Array) -> tuple[Array, Evidence]:
        bounds, links = oracle.ask(points[1:]), points[0] - points[1:]
        lengths = row_norms(links)
        links /= np.where(lengths > 0, lengths, 1.0)[:, None]
        outer = links.mean(axis=0) + objective.ridge_gradient(points[0])
        if objective.penalty:
            outer += objective.penalty.evaluate(points[0], objective.accuracy / 8).gradients[0]
        gradient = np.vstack([outer, (bounds.gradients - links) / size])
        if np.isinf(bounds.slopes).any():
            gradient[:] = np.inf
        evidence = witness(domain, points, points[1:], bounds)
        return gradient, evidence._replace(slopes=np.stack([bounds.gradients, links]))

    start = np.tile(objective.start, (size + 1, 1))
    for iteration, evidence in algorithm_4(
        ask, domain, start, objective.accuracy, PRACTICAL_ITERATIONS
    ):
        submit(objective, evidence)
        if objective.certified or hopeless(iteration, size, objective.gap, objective.accuracy):
            return
