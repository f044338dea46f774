"""The guards know shuffles and samples by the names of their tasks, which Dask may change."""

import dask.dataframe as dd
import pandas as pd
import pytest

from skmv.distributed import _lineage

FRAME = pd.DataFrame({"key": range(400), "value": 1.0})
LEFT, RIGHT = (dd.from_pandas(FRAME, npartitions=count) for count in (40, 2))

STEPS = {
    "diskshuffle": lambda: LEFT.shuffle("key", shuffle_method="disk"),
    "taskshuffle": lambda: LEFT.shuffle("key", shuffle_method="tasks"),
    "p2pshuffle": lambda: LEFT.shuffle("key", shuffle_method="p2p"),
    "hashjoinp2p": lambda: LEFT.merge(LEFT, on="key", shuffle_method="p2p"),
    "broadcastjoin": lambda: LEFT.merge(RIGHT, on="key", broadcast=True, shuffle_method="tasks"),
}


def steps(frame):
    return _lineage.steps(frame.to_delayed(optimize_graph=False)[0].dask)


@pytest.mark.parametrize("name", STEPS)
def test_each_kind_of_shuffle_is_recognised(name):
    assert any(step.startswith(name) for step in _lineage.shuffles(steps(STEPS[name]())))


def test_other_steps_are_not():
    assert not _lineage.shuffles(
        steps(LEFT[LEFT["key"] > 3].assign(other=2).repartition(npartitions=3))
    )


def test_each_kind_of_sample_is_recognised():
    for frame in (LEFT.sample(frac=0.5), LEFT.random_split([0.5, 0.5])[0]):
        assert any(map(_lineage._RANDOM.match, steps(frame)))
