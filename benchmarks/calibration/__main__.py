"""Run some estimators' rows: ``python -m benchmarks.calibration SUR "SUR, ml"``."""

import sys

from benchmarks.calibration import NAMES, run
from benchmarks.harness import Report

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"The table has no {'; '.join(unknown)}. Choose from {'; '.join(NAMES)}.")
    run(report := Report(), sys.argv[1:] or NAMES)
    print(f"\nTargets missed: {'; '.join(report.misses) or 'none'}")
    sys.exit(bool(report.misses))
