"""Run some estimators' rows: ``python -m benchmarks.calibration SUR "SUR, ml"``."""

import sys

from benchmarks.calibration import CASES, run
from benchmarks.harness import Report

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(names := [case.name for case in CASES]):
        sys.exit(f"The table has no {'; '.join(unknown)}. Choose from {'; '.join(names)}.")
    run(report := Report(), sys.argv[1:])
    print(f"\nTargets missed: {'; '.join(report.misses) or 'none'}")
    sys.exit(bool(report.misses))
