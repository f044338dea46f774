"""The examples' data sets and figures. Data credits are in ``tests/reference/README.md``."""

from pathlib import Path

import numpy as np
import pandas as pd

DATA = Path(__file__).resolve().parents[1] / "tests" / "reference" / "data"


def load(name):
    """Read a data set by name."""
    return pd.read_csv(DATA / f"{name}.csv")


def save(axes, name):
    """Save the figure of these axes under ``figures/`` in the working folder."""
    path = Path("figures") / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    np.ravel(axes)[0].figure.savefig(path, dpi=110)
    print(f"Saved {path}")
