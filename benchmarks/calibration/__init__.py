"""Coverage and rejection rates of every estimator at its defaults, in percent."""

from benchmarks.calibration.cases import CASES
from benchmarks.calibration.table import lines_of, write


def run(report, names=()):
    for case in (case for case in CASES if case.name in names or not names):
        lines, misses = lines_of(case)
        print(*lines, sep="\n", flush=True)
        write(case, lines)
        report.misses += misses
