"""What declared models lose to privacy, and how long they take beside plain CVXPY.

    python examples/benchmarks/gallery.py [--fits 9] [--epsilon 1] [--general] [MODEL ...]

A fit loses the share of the way from the objective at the domain's centre to its minimum that it
fails to go. Times are CPU times.
"""

import argparse
import statistics
import time
import warnings

import cvxpy as cp
from gallery_models import entries

from lipext import Problem, domains, losses


class Reference:
    """The non-private program of an entry, solved by Clarabel."""

    def __init__(self, entry):
        named = isinstance(entry.shape, dict)
        shapes = entry.shape if named else {"": entry.shape}
        self._variables = {name: cp.Variable(shape) for name, shape in shapes.items()}
        weights = self._variables if named else self._variables[""]
        started = time.process_time()
        self._objective = entry.mean(weights, *entry.arrays)
        if entry.penalty is not None:
            self._objective += entry.penalty(weights)
        program = cp.Problem(cp.Minimize(self._objective), entry.constraints(weights))
        with warnings.catch_warnings(action="ignore"):
            self._least = program.solve("CLARABEL")
        self.seconds = time.process_time() - started

    def regret(self, weights):
        """Return how far the objective is above its minimum."""
        for name, variable in self._variables.items():
            variable.value = weights[name] if name else weights
        return self._objective.value - self._least


def row(entry, fits, **options):
    """Return the median and the largest share lost, and the median time over CVXPY's."""
    reference, domain = Reference(entry), domains.Declared(entry.shape, entry.constraints)
    problem = Problem(losses.Declared(entry.loss), domain, penalty=entry.penalty)
    shares, seconds = [], []
    for seed in range(fits):
        started = time.process_time()
        release = problem.solve(*entry.arrays, random_state=seed, **options)
        seconds.append(time.process_time() - started)
        shares.append(reference.regret(release.w) / reference.regret(domain.center))
    return statistics.median(shares), max(shares), statistics.median(seconds) / reference.seconds


def main(argv=None):
    """Print a Markdown table."""
    models = entries()
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", metavar="MODEL", help=", ".join(models))
    parser.add_argument("--fits", type=int, default=9)
    parser.add_argument("--epsilon", type=float, default=1.0)
    parser.add_argument("--general", action="store_true", help="take the general route")
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.models) - set(models):
        parser.error(f"no such model: {', '.join(sorted(unknown))}")
    solver = "cutting-plane" if arguments.general else "auto"
    print("| Model | Median lost | Worst | Time over CVXPY's |\n|---|---|---|---|")
    medians = []
    for name in arguments.models or models:
        lost, worst, ratio = row(
            models[name], arguments.fits, epsilon=arguments.epsilon, solver=solver
        )
        medians.append(max(lost, 1e-9))
        print(f"| {name} | {lost:.2%} | {worst:.2%} | {ratio:.1f} |", flush=True)
    print(f"| geometric mean | {statistics.geometric_mean(medians):.2%} | | |")


if __name__ == "__main__":
    main()
