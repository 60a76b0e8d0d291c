"""Measure each schedule's worst excess risk on the packing instances, against the minimax rate.

For each order k and size n, the mass p runs from 1 down to where fewer than d/ε records are not
zero. A schedule's score is its mean excess risk at the p that is worst for it.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from lipext import MomentBound, theory

DIM, EPSILON, DIAMETER, BOUND = 4, 1.0, 2.0, 1.0
ORDERS = (2, 4)
SCHEDULES = ("auto", "localized", "paper")
#: The number of fits at each mass, for each n.
FULL = {2_000: 12, 6_000: 12, 20_000: 10, 60_000: 8, 200_000: 5, 600_000: 4, 2_000_000: 3}
QUICK = {2_000: 1, 20_000: 1}
#: The worst excess risk of the best constant, the ball's centre. It comes at p = 1.
CONSTANT = BOUND * DIAMETER / 2


def worst_risks(order, n, fits, rng):
    """Return each schedule's largest mean excess risk over the masses."""
    masses = 3.0 ** -np.arange(np.log(3 * n * EPSILON / DIM) / np.log(3))
    risks = np.empty((len(masses), fits, len(SCHEDULES)))
    for row, fit in np.ndindex(len(masses), fits):
        instance = theory.packing(
            rng.normal(size=DIM), masses[row], moment=MomentBound(BOUND, order), diameter=DIAMETER
        )
        data = instance.sample(n, rng)
        for column, name in enumerate(SCHEDULES):
            release = instance.problem.solve(
                *data, epsilon=EPSILON, schedule=name, random_state=rng
            )
            risks[row, fit, column] = instance.excess_risk(release.w)
    return risks.mean(axis=1).max(axis=0)


def rate(order, n):
    """Return G·D·(d/(nε))^(1 − 1/k) + G·D/√n."""
    moment = MomentBound(BOUND, order)
    return theory.upper_rate(n, DIM, epsilon=EPSILON, diameter=DIAMETER, moment=moment)


def report(order, sizes, risks):
    print(f"\nk = {order}: worst excess risk; ratio to the rate; ratio to its private term alone")
    print(f"{'n':>10}{'rate':>9}" + "".join(f"{name:>27}" for name in SCHEDULES))
    for n, row in zip(sizes, risks, strict=True):
        whole = rate(order, n)
        private = BOUND * DIAMETER * (DIM / (n * EPSILON)) ** (1 - 1 / order)
        cells = (f"{risk:11.3g}{risk / whole:8.2f}{risk / private:8.2f}" for risk in row)
        print(f"{n:>10,}{whole:9.4f}" + "".join(cells))
    for name, column in zip(SCHEDULES, risks.T, strict=True):
        ninety, half = (first_size_below(share * CONSTANT, sizes, column) for share in (0.9, 0.5))
        print(f"{name}: under 0.9 of a constant's worst risk {ninety}; under half of it {half}")


def first_size_below(limit, sizes, risks):
    """Say from which n the risk stays below `limit`."""
    start = max((place + 1 for place, risk in enumerate(risks) if risk >= limit), default=0)
    return f"from n = {sizes[start]:,}" if start < len(sizes) else "at no n tried"


def draw(axes, order, sizes, risks):
    for name, column in zip(SCHEDULES, risks.T, strict=True):
        axes.loglog(sizes, column, "o-", label=f'"{name}"')
    axes.loglog(sizes, [rate(order, n) for n in sizes], "k--", label="minimax rate")
    axes.axhline(CONSTANT, color="grey", linestyle=":", label="best constant")
    axes.set(title=f"k = {order}, d = {DIM}, ε = {EPSILON:g}", xlabel="records n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path(), help="directory for rates.png")
    parser.add_argument("--quick", action="store_true", help="two small sizes, one fit each")
    parser.add_argument("--largest", type=int, default=max(FULL), help="leave out any larger n")
    arguments = parser.parse_args()
    fits, rng = QUICK if arguments.quick else FULL, np.random.default_rng(0)
    sizes = [n for n in fits if n <= arguments.largest]
    if not sizes:
        parser.error(f"--largest must be at least {min(fits)}")

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    panels = figure.subplots(1, len(ORDERS), sharey=True)
    for axes, order in zip(panels, ORDERS, strict=True):
        risks = np.array([worst_risks(order, n, fits[n], rng) for n in sizes])
        report(order, sizes, risks)
        draw(axes, order, sizes, risks)
    panels[0].set_ylabel("worst excess risk over the mass p")
    panels[0].legend(loc="lower left", fontsize="small")
    arguments.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output / "rates.png", dpi=90)


if __name__ == "__main__":
    main()
