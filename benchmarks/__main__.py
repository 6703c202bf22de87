"""Runs the benchmarks and prints a Markdown table. It exits with 1 if a target is missed."""

import argparse
import sys

from benchmarks.bills import bills
from benchmarks.constraints import constraints
from benchmarks.costs import costs
from benchmarks.estimators import estimators
from benchmarks.extremes import extremes
from benchmarks.growth import growth, twenty_million
from benchmarks.jobs import jobs
from benchmarks.large_group import large_group
from benchmarks.large_import import large_import, refusals
from benchmarks.library import fitting, renewing
from benchmarks.locks import locks
from benchmarks.losses import losses
from benchmarks.measuring import report
from benchmarks.motor import motor
from benchmarks.previewing import previewing
from benchmarks.quotes import quotes
from benchmarks.reviews import reviews
from benchmarks.rules import rules
from benchmarks.starting import starting
from benchmarks.workbooks import workbooks

_USUAL = {
    suite.__name__: suite
    for suite in (
        fitting,
        estimators,
        constraints,
        renewing,
        rules,
        motor,
        costs,
        bills,
        reviews,
        large_group,
        starting,
        jobs,
        quotes,
        losses,
        growth,
        previewing,
        workbooks,
        large_import,
        refusals,
        extremes,
        locks,
    )
}
_ALL = _USUAL | {"twenty_million": twenty_million}


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"of {', '.join(_ALL)}; by default all but the last")
    names = parser.parse_args().suites or list(_USUAL)
    if unknown := [name for name in names if name not in _ALL]:
        parser.error(f"there is no suite {unknown[0]!r}: choose from {', '.join(_ALL)}")
    return report(figure for name in names for figure in _ALL[name]())


if __name__ == "__main__":
    sys.exit(main())
