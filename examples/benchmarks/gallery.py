"""What ordinary CVXPY programs lose to privacy, and how long they take beside plain CVXPY.

    python examples/benchmarks/gallery.py [--fits 9] [--epsilon 1] [--held-out] [PROGRAM ...]

A fit loses the share of the way from the baseline's objective to the optimum that it fails to go.
A constraint on a mean is missed by a share of what it would be missed by if it were left out.
Times are CPU times.
"""

import argparse
import statistics
import time
import warnings

import cvxpy as cp
import gallery_models
import held_out_models
import numpy as np
from gallery_models import SIZE

import lipext

PROGRAMS = gallery_models.PROGRAMS | held_out_models.PROGRAMS
ON_A_MEAN = gallery_models.ON_A_MEAN | held_out_models.ON_A_MEAN


def _solved(objective, constraints):
    problem = cp.Problem(objective, constraints)
    with warnings.catch_warnings(action="ignore"):
        try:
            problem.solve("CLARABEL")
        except cp.SolverError:
            problem.solve("ECOS")
    return problem.value


class Reference:
    """A program on constants, solved by plain CVXPY."""

    def __init__(self, name):
        self._problem, baseline = PROGRAMS[name](cp.Constant)
        objective, constraints = self._problem.objective, self._problem.constraints
        started = time.process_time()
        self._best = _solved(objective, constraints)
        self.seconds = time.process_time() - started
        self._worst, self._unheeded = _solved(objective, constraints + baseline), None
        if name in ON_A_MEAN:
            _solved(objective, constraints[1:])
            self._unheeded = float(constraints[0].violation())

    def score(self, values):
        """Return the share lost, and the share by which a constraint on a mean is missed."""
        problem = self._problem
        released = [each for each in problem.variables() if each.size < SIZE]
        if len(released) < len(problem.variables()):
            fixed = [variable == values[variable.name()] for variable in released]
            _solved(problem.objective, problem.constraints + fixed)
        for variable in released:
            variable.value = values[variable.name()]
        lost = (problem.objective.value - self._best) / (self._worst - self._best)
        missed = problem.constraints[0].violation() / self._unheeded if self._unheeded else 0.0
        return float(np.nan_to_num(lost, nan=np.inf)), float(missed)


def row(name, fits, epsilon):
    """Return the shares lost and missed by each fit, and the median time over CVXPY's."""
    reference, scores, seconds = Reference(name), [], []
    for seed in range(fits):
        problem, _ = PROGRAMS[name](lipext.Private)
        started = time.process_time()
        release = lipext.solve(problem, epsilon=epsilon, random_state=seed)
        seconds.append(time.process_time() - started)
        scores.append(reference.score(release.w))
    return *np.transpose(scores), statistics.median(seconds) / reference.seconds


def _share(lost):
    return f"{lost:.2%}" if lost < 100 else f"{lost:.0e} times"


def main(argv=None):
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("programs", nargs="*", metavar="PROGRAM", help=", ".join(PROGRAMS))
    parser.add_argument("--fits", type=int, default=9)
    parser.add_argument("--epsilon", type=float, default=1.0)
    parser.add_argument("--held-out", action="store_true", help="run the held-out programs instead")
    arguments = parser.parse_args(argv)
    models = held_out_models if arguments.held_out else gallery_models
    if unknown := set(arguments.programs) - set(PROGRAMS):
        parser.error(f"no such program: {', '.join(sorted(unknown))}")
    print("| Program | Median lost | Worst | Missed: median, worst | Time over CVXPY's |")
    print("|---|---|---|---|---|")
    medians = []
    for name in arguments.programs or models.PROGRAMS:
        lost, missed, ratio = row(name, arguments.fits, arguments.epsilon)
        medians.append(max(np.median(lost), 1e-3))
        misses = f"{np.median(missed):.1%}, {missed.max():.1%}" if name in ON_A_MEAN else ""
        time_ratio = f"{ratio:.1f}" if ratio >= 0.1 else "<0.1"
        cells = name, _share(np.median(lost)), _share(lost.max()), misses, time_ratio
        print(f"| {' | '.join(cells)} |", flush=True)
    print(
        f"| geometric mean, each at least 0.1% | {statistics.geometric_mean(medians):.2%} | | | |"
    )


if __name__ == "__main__":
    main()
