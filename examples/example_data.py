"""The examples' data sets. Their credits are in ``tests/reference/README.md``."""

from pathlib import Path

import pandas as pd

DATA = Path(__file__).resolve().parents[1] / "tests" / "reference" / "data"


def load(name):
    """Read a data set by name."""
    return pd.read_csv(DATA / f"{name}.csv")
