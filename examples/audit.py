"""An empirical audit: lower confidence bounds on ε, from many runs on worst-case neighbours.

No bound may exceed the claimed ε, and every bound with a seeded fault must.

    python examples/audit.py                         # a table for each relation
    python examples/audit.py --neighbors add-remove  # one of them
    python examples/audit.py --only output           # the rows whose name has this word
    python examples/audit.py --effort 4              # four times the runs
"""

import argparse
import logging
import sys
import time

from auditing.bound import FALSE_ALARM
from auditing.experiments import EXPERIMENTS

_COLUMNS = ("Runs", "Claimed ε", "Bound", "Share", "Noise halved", "Other faults")


def main(arguments=None):
    """Print the table in Markdown. Return 1 if a claim was broken or a fault was missed."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", default="", metavar="WORD", help="a part of a row's name")
    parser.add_argument("--neighbors", choices=list(EXPERIMENTS), help="one relation, and not both")
    parser.add_argument("--effort", type=float, default=1.0, help="a factor on the runs")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    logging.getLogger("lipext").setLevel(logging.ERROR)  # Fits of a few rows are often constants.
    started, sound = time.process_time(), True
    for relation in [options.neighbors] if options.neighbors else EXPERIMENTS:
        print_row(f"Mechanism, {relation}", *_COLUMNS)
        print("|---|" + "---:|" * 5 + "---|")
        for name, experiment in EXPERIMENTS[relation].items():
            if options.only in name:
                sound &= audit_row(name, experiment, options.effort, options.seed)
        print()
    print(f"Each bound holds with probability {1 - FALSE_ALARM:.1%}.")
    print(f"{time.process_time() - started:.0f} CPU-seconds")
    return int(not sound)


def audit_row(name, experiment, effort, seed):
    """Print one mechanism's bounds, and return whether all lie on the right side of the claim."""
    runs = round(experiment.runs * effort)
    claimed, bound = experiment.run(runs, seed)
    faulty = {fault: experiment.seek(fault, runs, seed)[1] for fault in experiment.faults}
    cells = {
        fault: f"{found:.2f}" + " MISSED" * (found <= claimed) for fault, found in faulty.items()
    }
    halved = cells.pop("noise halved", "")
    others = ", ".join(f"{fault} {cell}" for fault, cell in cells.items())
    figures = (f"{figure:.2f}" for figure in (claimed, bound, bound / claimed))
    print_row(name, f"{runs:,}", *figures, halved, others)
    return bound <= claimed and all(found > claimed for found in faulty.values())


def print_row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    sys.exit(main())
