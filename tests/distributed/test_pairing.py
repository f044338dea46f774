"""X, y and the weights are aligned or refused, never mismatched."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import polars as pl
import pytest

from skmv import MultivariateLinearRegression as Model
from skmv import distributed
from tests.distributed.partitioned import DATA, FEATURES, TARGETS, cut, same_fit

X, y, w = DATA[FEATURES], DATA[TARGETS], DATA["w8"]


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: cut(d, [0, 240]),
        lambda d: cut(d, [0, 0, 7, 7, 150, 240, 240]),
        lambda d: cut(d, [0, 79, 80, 160, 240]),  # as many partitions as X, of other lengths
        lambda d: cut(d, [0, 100, 240]).reset_index(drop=True),
        lambda d: cut(d, [0, 80, 80, 160, 240]).reset_index(drop=True),
        lambda d: cut(d, [0, 100, 240]).to_dask_array(),
        lambda d: da.from_array(d.to_numpy(), 50),
        lambda d: d,
        lambda d: d.to_numpy().tolist(),
        pl.from_pandas,
    ],
)
def test_other_partitions_are_aligned(convert):
    model = distributed.fit(Model(), cut(X, [0, 80, 80, 160, 240]), convert(y), convert(w))
    expected = Model().fit(X, y.set_axis(model.target_names_, axis=1), w)
    same_fit(model, expected)


def test_labels_that_are_no_positions_are_aligned_where_they_agree():
    data = DATA.set_axis([f"row {i % 7}" for i in range(240)])
    targets = data[TARGETS].set_axis(data.index.astype("category"))
    model = distributed.fit(Model(), cut(data[FEATURES]), cut(targets, [0, 99, 240]))
    same_fit(model, Model().fit(X, y))


def test_files_cut_into_other_blocks(tmp_path):
    X.to_csv(tmp_path / "X.csv", index=False)
    y.to_csv(tmp_path / "y.csv", index=False)
    files = (dd.read_csv(tmp_path / f"{name}.csv", blocksize=3000) for name in "Xy")
    same_fit(distributed.fit(Model(), *files), Model().fit(X, y))


@pytest.mark.parametrize(
    "reorder",
    [
        lambda d: cut(d, [0, 120, 240]).partitions[[1, 0]],
        lambda d: cut(d, [0, 120, 240]).sample(frac=1, random_state=0),
        lambda d: cut(d[::-1], [0, 100, 240]),
        lambda d: cut(d.set_axis(d.index + 1), [0, 120, 240]),
        lambda d: d[::-1],
    ],
)
def test_other_rows_are_refused(reorder):
    frame = cut(DATA, [0, 120, 240])
    with pytest.raises(ValueError, match=r"X and y do not hold the same rows.* row 0 stands"):
        distributed.fit(Model(), frame[FEATURES], reorder(y))
    with pytest.raises(ValueError, match="X and sample_weight do not hold the same rows"):
        distributed.fit(Model(), frame[FEATURES], frame[TARGETS], reorder(w))


def test_an_index_that_dask_sorted_is_not_paired_with_the_unsorted_original():
    shuffled = DATA.sample(frac=1, random_state=0)
    with pytest.raises(ValueError, match="do not hold the same rows"):
        distributed.fit(Model(), dd.from_pandas(shuffled[FEATURES], 3), shuffled[TARGETS])


def test_other_lengths_are_refused():
    with pytest.raises(ValueError, match="240 rows against 239"):
        distributed.fit(Model(), cut(X), cut(y[1:]))
    with pytest.raises(ValueError, match=r"sample_weight has shape \(3,\), but X has 240 rows"):
        distributed.fit(Model(), cut(X), cut(y), [1, 2, 3])
    shorter = da.ones((240, 2), chunks=120).map_blocks(lambda block: block[1:], dtype=float)
    with pytest.raises(ValueError, match=r"119, 120 rows.*not what Dask declared"):
        distributed.fit(Model(), shorter, da.ones(240, chunks=120))


def test_a_step_that_shuffles_at_random_is_shared_by_x_and_y():
    frame = cut(DATA).map_partitions(lambda part: part.sample(frac=1), meta=DATA[:0])
    frame = frame.reset_index(drop=True)
    same_fit(distributed.fit(Model(), frame[FEATURES], frame[TARGETS]), Model().fit(X, y))


@pytest.mark.parametrize(
    "shuffle",
    [
        lambda d: d.merge(dd.from_pandas(DATA[["k"]].drop_duplicates(), 2), broadcast=False),
        lambda d: d.set_index("k"),
        lambda d: d.sort_values("k"),
    ],
)
def test_two_runs_of_a_shuffle_are_not_paired(shuffle):
    frame = shuffle(dd.from_pandas(DATA, 4))
    A, Y = frame[["x", "z"]], frame[TARGETS]
    same_fit(distributed.fit(Model(), A, Y), Model().fit(X[["x", "z"]], y))
    for pair in ((A.values, Y.values), (A, Y.values), (A, Y.compute()), (A, Y.persist())):
        with pytest.raises(ValueError, match="one run of the same shuffle"):
            distributed.fit(Model(), *pair)


def test_frames_that_were_indexed_apart_are_paired_by_a_key_without_ties():
    first = dd.from_pandas(X.assign(id=X.index), 4).set_index("id")
    second = dd.from_pandas(y.assign(id=y.index)[::-1], 3, sort=False).set_index("id")
    same_fit(distributed.fit(Model(), first, second), Model().fit(X, y))


def test_a_random_split_that_dask_would_draw_otherwise_warns(tmp_path):
    dd.from_pandas(DATA, 4).to_parquet(tmp_path)
    train, _ = dd.read_parquet(tmp_path, columns=["x", "u"]).random_split([0.7, 0.3], 0)
    with pytest.warns(UserWarning, match="may overlap a test set"):
        distributed.fit(Model(), train[["x"]], train["u"])
    train, _ = cut(DATA, [0, 99, 240]).random_split([0.7, 0.3], 0)
    assert distributed.fit(Model(), train[["x"]], train["u"]).n_samples_ == len(train.compute())


def test_data_that_changes_between_passes_is_refused():
    rng = np.random.default_rng(0)
    frame = cut(DATA).map_partitions(lambda d: d.assign(u=rng.random(len(d))), meta=DATA[:0])
    with pytest.raises(ValueError, match="changed between two passes"):
        distributed.fit(Model(), frame[FEATURES], frame[TARGETS])
