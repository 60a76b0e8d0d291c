"""Private solves through both localization layers, on each of the paper's two paths.

    python examples/benchmarks/paths.py [paths | loose] [--scale 0.1]

`paths` has the sizes that take about a minute of CPU time each. A private solve never says which
solver certified a step, since that depends on the records. These records are made up, so the script
listens at the internal gate that every step passes. `loose` measures what the rounds of
`schedule="localized"` gain on a domain that is far too large.
"""

import argparse
import time
from collections import Counter
from dataclasses import dataclass, replace
from unittest.mock import patch

import cvxpy as cp
import numpy as np

from lipext import MomentBound, Plan, Problem, domains, losses
from lipext._trusted.certificates import dispatch

DIM = 5
#: The weights that made the targets. Their norm is 1.
TRUTH = np.ones(DIM) / np.sqrt(DIM)
#: The features have variance 1, so this is the true bound on the absolute loss's slope.
MOMENT = MomentBound(np.sqrt(DIM))
#: The printed C is thousands of times G, and would leave no record steep and nothing to extend.
#: So "paper" is told a smaller G, which costs no privacy.
MOMENTS = {"localized": MOMENT, "paper": MomentBound(MOMENT.bound / 1000)}


def absolute(W, X, y):
    residuals = np.vecdot(X, W) - y
    return np.abs(residuals), np.sign(residuals)[:, None] * X


LOSSES = {
    "dual-subgradient": losses.Absolute(),
    "subgradient": losses.BlackBox(absolute, batched=True),
}
#: The solver, the schedule, the ball's radius, ε, and the number of records.
RUNS = [
    ("dual-subgradient", "paper", 2.0, 10.0, 45_000),
    ("dual-subgradient", "localized", 2000.0, 10.0, 70_000),
    ("subgradient", "paper", 2.0, 10.0, 2_400_000),
    ("subgradient", "localized", 2000.0, 10.0, 1_600_000),
]
#: CVXPY gets no more records than this. Its solution is then within about 0.003 of that for all.
MOST_FOR_CVXPY = 500_000


def table(size, seed=0):
    """Return features and errors from Student's t with 3 degrees of freedom, of variance 1."""
    generator = np.random.default_rng(seed)
    X = generator.standard_t(3, (size, DIM)) / np.sqrt(3)
    return X, X @ TRUTH + generator.standard_t(3, size) / np.sqrt(3)


def ordinary(X, y, radius):
    """Return CVXPY's minimiser of the mean absolute loss, with no privacy."""
    X, y, w = X[:MOST_FOR_CVXPY], y[:MOST_FOR_CVXPY], cp.Variable(DIM)
    objective = cp.Minimize(cp.norm1(X @ w - y) / len(y))
    cp.Problem(objective, [cp.norm(w) <= radius]).solve(solver="CLARABEL")
    return w.value


@dataclass
class Run:
    """One private solve. `certified` counts its steps by the method that certified them."""

    plan: Plan
    w: np.ndarray
    seconds: float
    certified: Counter
    multipliers: int
    others: int


def run(solver, schedule, radius, epsilon, X, y):
    """Solve privately, and count the steps and the steep subgradients by their source."""
    certified, extensions, verdict = Counter(), Counter(), dispatch._verdict

    def listening(objective, method):
        certified[method] += 1
        extensions.update(adopted=objective.extension.adopted, other=objective.extension.searched)
        return verdict(objective, method)

    problem = Problem(LOSSES[solver], domains.Ball(DIM, radius), MOMENTS[schedule])
    options = {"epsilon": epsilon, "schedule": schedule, "solver": solver, "random_state": 0}
    with patch.object(dispatch, "_verdict", listening):
        start = time.process_time()
        release = problem.solve(X, y, **options)
        seconds = time.process_time() - start
    counts = extensions["adopted"], extensions["other"]
    return Run(release.plan, release.w, seconds, certified, *counts)


def layers(plan):
    """Describe a plan's phases and rounds."""
    phases = [phase for phase in plan.phases if not phase.label]
    if after := len(plan.phases) - len(phases):
        return f"phases: {len(phases)}; rounds after them: {after}"
    fewest, most = (pick(len(phase.rounds) for phase in phases) for pick in (min, max))
    return f"phases: {len(phases)}; blocks in each: {phases[0].blocks}; rounds: {fewest} to {most}"


def paths(scale):
    for solver, schedule, radius, epsilon, size in RUNS:
        X, y = table(round(scale * size))
        result = run(solver, schedule, radius, epsilon, X, y)
        distance = np.linalg.norm(result.w - ordinary(X, y, radius))
        print(f"{solver}, {schedule!r}: {len(y):,} records, radius {radius:g}, ε = {epsilon:g}")
        print(f"  {layers(result.plan)}; {result.seconds:.0f} CPU seconds")
        print(f"  steps certified: {dict(result.certified)}")
        print(f"  steep subgradients: {result.multipliers:,} Clarabel's, {result.others:,} others")
        print(f"  distance to CVXPY's solution: {distance:.3f}", flush=True)


def loose(scale, draws=9):
    size = round(scale * 100_000)
    print(f"Median distance to the true weights over {draws} draws: {size:,} records, ε = 1")
    for radius in (2.0, 2e3, 2e6):
        problem = Problem(losses.Absolute(), domains.Ball(DIM, radius), MOMENT)
        plan = problem.plan(size, 1.0, schedule="localized")
        alone = replace(plan, phases=tuple(phase for phase in plan.phases if not phase.label))
        medians = []
        for schedule in (alone, plan):
            results = [
                problem.solve(*table(size, seed), epsilon=1.0, schedule=schedule, random_state=seed)
                for seed in range(draws)
            ]
            medians.append(np.median([np.linalg.norm(result.w - TRUTH) for result in results]))
        rounds = len(plan.phases) - len(alone.phases)
        print(f"radius {radius:g}: {medians[0]:.3g} after the phases, ", end="")
        print(f"{medians[1]:.3g} after {rounds} rounds", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("section", nargs="?", choices=["paths", "loose"], default="paths")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies every size")
    arguments = parser.parse_args()
    {"paths": paths, "loose": loose}[arguments.section](arguments.scale)
