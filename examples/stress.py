"""Many private solves on degenerate tables, each with one extreme record.

A failure, a warning or a line of output would reveal that record, so the target is none.

    python examples/stress.py                           # seeds 0 to 1199
    python examples/stress.py --neighbors add-remove    # the same, under the other relation
    python examples/stress.py --solves 200 --first 800  # seeds 800 to 999
    python examples/stress.py --only program            # the models whose name has this word
    python examples/stress.py --replay 817              # one seed, with its traceback
"""

import argparse
import sys
import time
from collections import Counter, defaultdict

import numpy as np
from auditing.capture import captured
from auditing.cases import case_of

from lipext import CertificationError

CATEGORIES = ("model", "solver", "schedule", "domain", "place", "table", "record", "form")
CATEGORIES += ("program", "weights", "penalty", "unit", "epsilon")
FAILURES = ("CertificationError", "other exceptions", "output")
COLUMNS = ("solves", "optimised", *FAILURES)


def attempt(case):
    """Solve a case. Return the columns that it counts in, each with what there is to say."""
    outcome = {"solves": ""}
    with captured() as lines:
        try:
            numbers, plan = case.solve()
            if not np.isfinite(numbers).all():
                raise FloatingPointError("a released number is not finite")
            # The other plans release the domain's centre or a constant, and call no solver.
            if plan.steps or len(plan.spends) > 1 + (plan.neighbors == "add-remove"):
                outcome["optimised"] = ""
        except CertificationError as error:
            outcome["CertificationError"] = str(error)
        except Exception as error:
            outcome["other exceptions"] = repr(error)
    return outcome | ({"output": lines[0]} if lines else {})


def stress(seeds, neighbors, only=""):
    """Print each failure as it happens, and return the counts by category and value."""
    counts = defaultdict(Counter)
    for seed in seeds:
        case = case_of(seed, neighbors)
        if only not in case.labels["model"]:
            continue
        outcome = attempt(case)
        counts["all", ""].update(outcome.keys())
        for category in case.labels.keys() & CATEGORIES:
            counts[category, case.labels[category]].update(outcome.keys())
        for failure in outcome.keys() & FAILURES:
            print(f"seed {seed}, {failure}: {outcome[failure]}\n  {case.labels}", flush=True)
    return counts


def report(counts):
    """Print the counts as a Markdown table."""
    print("| Category | Value | " + " | ".join(COLUMNS) + " |")
    print("|---|---|" + "---:|" * len(COLUMNS))
    for category in (*CATEGORIES, "all"):
        values = [value for kind, value in counts if kind == category]
        for value in sorted(values, key=float if category == "epsilon" else str.lower):
            cells = (f"{counts[category, value][column]:,}" for column in COLUMNS)
            print(f"| {category} | {value} | " + " | ".join(cells) + " |")


def main(arguments=None):
    """Run the command line, and return 1 if anything failed."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--solves", type=int, default=1200, help="the number of seeds")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--only", default="", metavar="WORD", help="a part of a model's name")
    parser.add_argument("--replay", type=int, metavar="SEED", help="run one seed, uncaught")
    parser.add_argument("--neighbors", choices=("replace", "add-remove"), default="replace")
    options = parser.parse_args(arguments)
    if options.replay is not None:
        return replay(options.replay, options.neighbors)
    started = time.process_time()
    seeds = range(options.first, options.first + options.solves)
    counts = stress(seeds, options.neighbors, options.only)
    report(counts)
    print(f"\n{time.process_time() - started:.0f} CPU-seconds")
    return int(any(counts["all", ""][failure] for failure in FAILURES))


def replay(seed, neighbors):
    """Solve one case under the same conditions, and let any exception through."""
    case = case_of(seed, neighbors)
    print(case.labels)
    with captured() as lines:
        numbers, plan = case.solve()
    print(*lines, plan, numbers, sep="\n")
    return int(bool(lines) or not np.isfinite(numbers).all())


if __name__ == "__main__":
    sys.exit(main())
