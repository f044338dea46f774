"""The task graph of one pass: a task for each partition, and a tree that joins their results.

Left to itself, Dask's scheduler may make a partition of X on one worker and that of y on
another, and then send one across. So whatever serves a single partition runs inside that
partition's task.
"""

import sys
import uuid
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

_FAN_IN = 4


@dataclass(frozen=True)
class Job:
    """A function, and the ``dask.delayed`` values that it takes."""

    function: Callable[..., Any]
    inputs: Sequence[Any]


@dataclass(frozen=True)
class _Task:
    """A job with the tasks that are its own. It is called with the values of ``shared``."""

    function: Callable[..., Any]
    inputs: list[Hashable]
    own: dict[Hashable, Any]
    shared: list[Hashable]

    def __call__(self, *values: Any) -> Any:
        from dask.core import get

        known: dict[Any, Any] = dict(zip(self.shared, values, strict=True))
        if wanted := [key for key in self.inputs if key in self.own]:
            known |= zip(wanted, get(self.own, wanted, dict(known)), strict=True)
        return self.function(*(known[key] for key in self.inputs))


@dataclass(frozen=True)
class _Join:
    merge: Callable[[Any, Any], Any]

    def __call__(self, *results: Any) -> Any:
        return reduce(self.merge, results)


def run(jobs: Sequence[Job], merge: Callable[[Any, Any], Any]) -> Any:
    """Return the jobs' results, merged in their order, from Dask's current scheduler.

    The tree is fixed, so the result does not depend on which worker does what, or how often.
    """
    from dask.delayed import Delayed
    from dask.highlevelgraph import HighLevelGraph

    name = f"skmv-{uuid.uuid4().hex}"
    inputs = [value for job in jobs for value in job.inputs]
    tasks = _tasks(jobs, HighLevelGraph.from_collections(name, {}, inputs))
    layer: dict[Any, Any] = {
        (f"summarise-{name}", i): (task, *task.shared) for i, task in enumerate(tasks)
    }
    level = list(layer)
    while len(level) > 1:
        groups = [level[i : i + _FAN_IN] for i in range(0, len(level), _FAN_IN)]
        level = [(f"merge-{name}", len(layer) + i) for i in range(len(groups))]
        layer |= {key: (_Join(merge), *group) for key, group in zip(level, groups, strict=True)}
    graph = HighLevelGraph.from_collections(name, layer, inputs)
    return Delayed(level[0], graph, layer=name).compute()


def _tasks(jobs: Sequence[Job], graph: Any) -> list[_Task]:
    """Give each job the tasks of the graph that no other job needs."""
    from dask.core import get_dependencies, toposort

    nodes = dict(graph)
    needs = {key: get_dependencies(nodes, key) for key in nodes}
    pinned = _pinned(graph, nodes, needs)
    owners: dict[Any, int | None] = {}

    def claim(key: Hashable, job: int | None) -> None:
        alone = owners.get(key, job) == job and key not in pinned
        owners[key] = job if alone else None

    for i, job in enumerate(jobs):
        for value in job.inputs:
            claim(value.key, i)
    own: list[dict[Hashable, Any]] = [{} for _ in jobs]
    within = {key: needed - {key} for key, needed in needs.items()}  # a future needs itself
    for key in filter(owners.__contains__, reversed(toposort(nodes, within))):
        for needed in needs[key]:
            claim(needed, owners[key])
        if (owner := owners[key]) is not None:
            own[owner][key] = nodes[key]

    tasks = []
    for job, mine in zip(jobs, own, strict=True):
        inputs = [value.key for value in job.inputs]
        shared = set(inputs).union(*(needs[key] for key in mine)) - mine.keys()
        tasks.append(_Task(job.function, inputs, mine, list(shared)))
    return tasks


def _pinned(graph: Any, nodes: dict[Any, Any], needs: dict[Any, set[Any]]) -> set[Hashable]:
    """Return the keys that the scheduler must see: futures, annotated tasks, and shuffles' ends."""
    barriers = {key for key, node in nodes.items() if getattr(node, "block_fusion", False) is True}
    pinned = {
        key for key, node in nodes.items() if needs[key] & barriers or _reads_future(node, nodes)
    }
    for layer in graph.layers.values():
        if layer.annotations:
            pinned |= layer.get_output_keys()
    return pinned | barriers


def _reads_future(node: Any, nodes: dict[Any, Any]) -> bool:
    """Tell whether a task, in Dask's new form or its old one, refers to data on the cluster."""
    if type(node) in (tuple, list, dict):
        return any(_reads_future(x, nodes) for x in (node.values() if type(node) is dict else node))
    if hasattr(type(node), "dependencies"):
        return any(key == node.key or key not in nodes for key in node.dependencies)
    return "distributed" in sys.modules and isinstance(node, sys.modules["distributed"].Future)
