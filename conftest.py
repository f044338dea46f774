"""Settings for the tests and for the examples in docstrings."""

import os

from hypothesis import settings
from threadpoolctl import threadpool_limits

os.environ.setdefault("MPLBACKEND", "Agg")
threadpool_limits(1)  # pytest-xdist already runs a worker on each core

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
