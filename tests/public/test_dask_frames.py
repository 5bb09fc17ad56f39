"""The rows of Dask frames are paired correctly, or refused."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from woodbury_iter import factorize, lstsq
from woodbury_iter.regression import choose_ridge, fit, rolling
from woodbury_iter.sklearn import WoodburyRegressor


@pytest.fixture
def table(rng):
    table = pd.DataFrame(rng.integers(8, size=(120, 2)), columns=["g", "h"])
    table["x"], table["w"] = rng.standard_normal(120), rng.uniform(1, 2, 120)
    return table.assign(y=2 * table.x)


def merged(frame, **options):
    other = dd.from_pandas(pd.DataFrame({"g": range(8), "z": 1.0}), npartitions=2)
    return frame.merge(other, on="g", **options)


SLOPES = {
    "fit": lambda f: fit(f[["x"]], f.y, weights=f.w).coef,
    "drop": lambda f: fit(f[["x"]], f.y, missing="drop").coef,
    "frame of factors": lambda f: fit(f[["x"]], f.y + f.g - f.h, absorb=f[["g", "h"]]).coef,
    "list of factors": lambda f: fit(f[["x"]], f.y + f.g - f.h, absorb=[f.g, f.h]).coef,
    "extended": lambda f: fit([[0], [1]], [0, 2]).extended(f[["x"]], f.y, f.w).coef,
    "rolling": lambda f: rolling(f[["x"]], f.y, 50).coef,
    "choose_ridge": lambda f: choose_ridge(f[["x"]], f.y, [1e-9, 1]).model.coef,
    "sklearn": lambda f: WoodburyRegressor().fit(f[["x"]], f.y, f.w).coef_,
    "lstsq": lambda f: lstsq(f[["x"]], f.y).x,
    "factorize": lambda f: lstsq(factorize(f[["x"]]), f.y).x,
}


@pytest.mark.parametrize("call", SLOPES)
def test_a_merge_is_refused_until_it_is_persisted(table, call):
    frame = merged(dd.from_pandas(table, npartitions=3))
    with pytest.raises(ValueError, match="persist"):
        SLOPES[call](frame)
    assert_allclose(SLOPES[call](frame.persist()), 2)


@pytest.mark.parametrize("method", ["disk", "tasks"])
@pytest.mark.parametrize(
    "reorder",
    [
        merged,
        lambda frame: merged(frame, broadcast=True),
        lambda frame: frame.shuffle("g"),
        lambda frame: frame.sort_values("g"),
        lambda frame: frame.set_index("g"),
    ],
)
def test_every_argument_is_checked_after_every_kind_of_shuffle(table, reorder, method):
    X, y = table[["x"]].to_numpy(), table.y.to_numpy()
    with dask.config.set({"dataframe.shuffle.method": method}):
        frame = reorder(dd.from_pandas(table, npartitions=3))
        for name, call in {
            "y": lambda: fit(X, frame.y),
            "weights": lambda: fit(X, y, weights=frame.w),
            "absorb": lambda: fit(X, y, absorb=[frame.h]),
            "groups": lambda: fit(X, y).standard_errors("HC1", groups=frame.h),
            "rows": lambda: fit(X, y).without(frame.h > 5),
            "b": lambda: lstsq(X, frame.y.to_dask_array(lengths=True)),
        }.items():
            with pytest.raises(ValueError, match=f"^{name} comes from a Dask merge"):
                call()
        assert_allclose(SLOPES["fit"](frame.persist()), 2)


def test_a_frame_from_parquet(table, tmp_path):
    for k in range(12):
        table[10 * k : 10 * k + 10].to_parquet(tmp_path / f"part.{k}.parquet", index=True)
    frame = dd.read_parquet(tmp_path)
    for call in "fit", "frame of factors", "lstsq":
        assert_allclose(SLOPES[call](frame), 2)
    for call in "sklearn", "factorize":
        assert_allclose(SLOPES[call](frame[frame.h > 0]), 2)


def test_a_frame_of_groups(table, rng):
    model = fit(table[["x"]], rng.standard_normal(120))
    groups = dd.from_pandas(table, npartitions=3)[["g", "h"]]
    expected = model.standard_errors("HC1", groups=table[["g", "h"]])
    assert_allclose(model.standard_errors("HC1", groups=groups), expected)


class OtherSparse:
    """Like the arrays of the package ``sparse``, this refuses to become dense."""

    def __init__(self, block):
        self.shape, self.dtype, self.ndim = block.shape, block.dtype, block.ndim

    def __array__(self, *args, **kwargs):
        raise RuntimeError("cannot convert a sparse array to dense automatically")


@pytest.mark.parametrize("meta", [np.empty((0, 0)), OtherSparse(np.empty((0, 0)))])
def test_chunks_of_an_unknown_type(meta):
    A = da.ones((20, 2), chunks=(10, 2)).map_blocks(OtherSparse, meta=meta)
    with pytest.raises(TypeError, match=r"A has chunks of type OtherSparse.*SciPy sparse"):
        lstsq(A, np.ones(20))
