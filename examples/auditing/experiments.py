"""The rows of the audit."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial

from lipext._trusted.tables import serial_blas

from . import fits, routes, solves, steps, tallies, terms
from .bound import audit
from .faults import FAULTS

#: A fault is sought with these shares of the runs in turn, since most show long before the last.
_LOOKS = (1 / 8, 1 / 2, 1)
_FEWEST_RUNS = 10


@dataclass(frozen=True)
class Experiment:
    """A mechanism on two neighbours, the runs of the long audit, and the faults it must catch."""

    neighbours: Callable
    runs: int
    faults: tuple[str, ...]
    relation: str = "replace"

    def run(self, runs, seed=0, fault=None):
        """Return the claimed ε and the lower bound, from `runs` counted runs on each table."""
        # Otherwise each of a million tiny passes would set BLAS's threads, and set them back.
        with FAULTS[fault]() if fault else nullcontext(), serial_blas():
            claimed, mechanisms = self.neighbours(seed, self.relation)
            return claimed, audit(mechanisms, max(round(runs), _FEWEST_RUNS))

    def seek(self, fault, runs, seed=0):
        """Return the claim, and the first bound that exposes the fault or else the last."""
        for share in _LOOKS:
            claimed, bound = self.run(share * runs, seed, fault)
            if bound > claimed:
                break
        return claimed, bound


_NOISE, _CLIPPING, _PERSONS = "noise halved", "clipping skipped", "rows as persons"


def _row(neighbours, runs, *faults, **options):
    """Every single mechanism must show halved noise."""
    return Experiment(partial(neighbours, **options), runs, (_NOISE, *faults))


def _for_persons(neighbours, runs, **options):
    return _row(neighbours, runs, _PERSONS, persons=True, **options)


KERNEL = {
    "means, largest entry": _row(tallies.means, 1000, _CLIPPING, norm="max"),
    "means, Euclidean": _row(tallies.means, 1000, _CLIPPING, norm="euclidean"),
    "means, ℓ1": _row(tallies.means, 1000, _CLIPPING, norm="sum"),
    "means, persons": _for_persons(tallies.means, 1000, norm="max"),
    "second moments": _row(tallies.second_moments, 1200),
    "second moments, persons": _for_persons(tallies.second_moments, 1200),
    "second moments, pooled": _for_persons(tallies.second_moments, 1200, pooled=True),
    "histogram": _row(tallies.histogram, 1000, _CLIPPING),
    "histogram, persons": _for_persons(tallies.histogram, 1000),
    "elect": _row(tallies.elect, 2500, _CLIPPING),
    "elect, persons": _for_persons(tallies.elect, 2500),
    "quantile": _row(tallies.quantile, 1500),
    "quantile, persons": _for_persons(tallies.quantile, 1500),
    "level": _row(tallies.level, 1500),
    "level, persons": _for_persons(tallies.level, 1500),
    "split": _row(tallies.split, 1500),
    "split, persons": _for_persons(tallies.split, 1500),
    "crossing": _row(tallies.crossing, 600),
    "crossing, persons": _for_persons(tallies.crossing, 600),
    "secret sample": _row(tallies.sample, 1500, "sample by position"),
    "secret sample, persons": _for_persons(tallies.sample, 4000),
    "disjoint blocks": _row(tallies.blocks, 1200),
    "output perturbation": _row(steps.output_perturbation, 700, _CLIPPING),
    "objective, Euclidean": _row(steps.objective_perturbation, 1200, _CLIPPING, euclidean=2, dim=2),
    "objective, ℓ1": _row(steps.objective_perturbation, 600, _CLIPPING, euclidean=0, dim=2),
    "objective, mixed norm": _row(steps.objective_perturbation, 1400, euclidean=2, dim=3),
    "objective, persons": _for_persons(steps.objective_perturbation, 600, euclidean=1, dim=1),
    "objective, paid curvature": _row(steps.curvature, 1000, free=False),
    "objective, free curvature": _row(steps.curvature, 1000, "curvature unpaid", free=True),
    **{f"objective, {kind}": _row(terms.opposite, 500, kind=kind) for kind in terms.KINDS},
    # Its pull is spread over two weights, and falls short of C.
    "objective, multinomial": _row(terms.opposite, 1000, kind="multinomial"),
}
_output_step = partial(_row, routes.output_perturbation)
ROUTES = {
    "output step, closed form": _output_step(3000, _CLIPPING, "spent twice", solver="closed form"),
    "output step, conic": _output_step(1000, _CLIPPING, solver="conic"),
    "output step, black box": _output_step(1000, _CLIPPING, solver="black box"),
    "output step, black box, persons": _output_step(
        1000, _CLIPPING, solver="black box", persons=True
    ),
}
FITS = {
    "Problem.solve": Experiment(fits.problem, 800, (_NOISE, _CLIPPING)),
    "HuberRegressor.fit": Experiment(fits.regressor, 700, (_CLIPPING,)),
    "HuberRegressor.fit, persons": Experiment(
        partial(fits.regressor, persons=True), 160, (_PERSONS,)
    ),
}


def _whole(name, fault, **options):
    return Experiment(partial(solves.whole, name=name, **options), 100, (fault,))


_step = partial(_row, solves.dearest, 2000, mechanism="minimize")
_mean = partial(_row, solves.dearest, 3000, mechanism="means")
PROGRAMS = {
    "program, step": _step(_CLIPPING, name="regression"),
    "program, step, slacks": _step(name="slacks"),
    "program, step, persons": _step(_PERSONS, name="regression", persons=True),
    "program, mean in a constraint": _mean(name="mean in a constraint"),
    "program, mean slope": _mean(name="affine loss"),
    "whole program, regression": _whole("regression", "scales read"),
    "whole program, slacks": _whole("slacks", "scales read"),
    "whole program, mean in a constraint": _whole("mean in a constraint", "range read"),
    "whole program, affine loss": _whole("affine loss", "range read"),
    "whole program, persons": _whole("regression", _PERSONS, persons=True),
}
_SHARED = KERNEL | ROUTES | FITS | PROGRAMS
_COUNTS = {
    "count": _row(tallies.count, 1000),
    "means, counted anew": _row(tallies.recounted_means, 1500, _CLIPPING),
}
#: The rows under each relation between neighbours.
EXPERIMENTS = {
    "replace": _SHARED,
    "add-remove": {
        name: replace(row, relation="add-remove") for name, row in (_COUNTS | _SHARED).items()
    },
}
