"""The paper's deterministic path, run to its own certificate. Nothing here is private.

Each step solves the steep records' second-order cone programs with Clarabel, and keeps their
multipliers as cuts.
"""

import numpy as np

from lipext import domains, losses
from lipext.solvers import evaluate_extension, minimize_extension

LIPSCHITZ, REGULARIZATION, ACCURACY = 1.5, 0.5, 1e-7


def main() -> None:
    generator = np.random.default_rng(0)
    X = generator.standard_t(2.5, (30, 3))
    y = X @ [0.8, -0.5, 0.2] + generator.standard_t(2.5, 30)
    loss = losses.Absolute()
    domain = domains.Box([-1, -1, -1], [1, 1, 1]).localize([0.5, 0, 0], 0.8)

    record = X[np.argmax(np.linalg.norm(X, axis=1))], 0.0
    at = evaluate_extension(
        loss, domain, record, domain.center, lipschitz=LIPSCHITZ, accuracy=1e-8, solver="clarabel"
    )
    print(f"The steepest record's extension lies in [{at.lower:.9f}, {at.upper:.9f}].")
    print(f"Its subgradient {at.subgradient.round(4)} is the multiplier from {at.solver}.")

    for solver, accuracy in (("dual-subgradient", ACCURACY), ("cutting-plane", 1e-9)):
        best = minimize_extension(
            loss,
            domain,
            (X, y),
            lipschitz=LIPSCHITZ,
            regularization=REGULARIZATION,
            accuracy=accuracy,
            solver=solver,
        )
        print(f"w = {best.w.round(4)}, with a gap of {best.gap:.2g} proved by {best.solver}.")


if __name__ == "__main__":
    main()
