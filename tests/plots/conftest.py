import pytest
from matplotlib import pyplot, rcParams


@pytest.fixture(autouse=True)
def _draws_and_leaves_no_trace():
    """Every figure must render, and no global style may change."""
    pyplot.close(pyplot.figure())  # settles the backend
    style = dict(rcParams)
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).draw_without_rendering()
    assert dict(rcParams) == style
