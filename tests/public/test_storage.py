"""`save` and `load`. The files in ``stored`` are of version 1, and are never written again."""

import io
import os
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from woodbury_iter import RecursiveLeastSquares
from woodbury_iter.regression import Accumulator

from ..helpers.designs import design, refit
from ..helpers.memory import allocating_under

STORED = Path(__file__).parent / "stored"
FILES = {Accumulator: "accumulator-1.npz", RecursiveLeastSquares: "stream-1.npz"}
kinds = pytest.mark.parametrize("kind", FILES)

# The stored files hold the first 50 of these rows.
T = np.arange(60)
ROWS, VALUES = np.column_stack([1.7e9 + T, T % 3 == 0, T % 3 > 0]), T * T % 7 - 0.5
NAMES = "time", "größe", "rest"


def test_the_stored_accumulator_goes_on():
    total = Accumulator.load(STORED / FILES[Accumulator])
    total.add(pd.DataFrame(ROWS, columns=NAMES).iloc[50:, ::-1], VALUES[50:])
    result, (coef, level, _) = total.solve(), refit(ROWS, VALUES, ridge=2)
    assert_allclose([*result.coef, result.intercept], [*coef, level], rtol=1e-9)
    assert (result.names, result.count) == (NAMES, 60)


def test_the_stored_stream_goes_on():
    stream = RecursiveLeastSquares.load(str(STORED / FILES[RecursiveLeastSquares]))
    stream.add(ROWS[50:, 1:], VALUES[50:])
    w = np.sqrt(0.95 ** T[::-1])
    A = np.vstack([w[:, None] * ROWS[:, 1:], 3 * 0.95**30 * np.eye(2)])
    assert_allclose(stream.solve().x, np.linalg.lstsq(A, np.r_[w * VALUES, 0, 0])[0], rtol=1e-12)
    assert stream.count == 60


@pytest.mark.parametrize("intercept", [True, False])
def test_an_accumulator_is_saved_exactly(rng, tmp_path, intercept):
    (X, y), total, path = design("two-way", rng), Accumulator(intercept=intercept), tmp_path / "a"
    for start in 0, 20, 40:
        total.save(path)
        total = Accumulator.load(path)
        total.add(pd.DataFrame(X[start : start + 20]), y[start : start + 20])
    assert_allclose(total.solve().coef, refit(X, y, intercept=intercept)[0], atol=1e-11)
    assert total.solve().names == tuple(range(15))
    assert os.listdir(tmp_path) == ["a"]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"damp": [1, 2, 0], "rcond": 1e-9},
        {"window": 2},
        {"window": 40, "forgetting": 0.9, "damp": 5},
        {"forgetting": 0.3, "damp": 5},
    ],
    ids=str,
)
@pytest.mark.parametrize(("dtype", "shape"), [("f8", ()), ("f4", (1,)), ("c16", (2,))])
def test_a_stream_goes_on_as_if_never_saved(rng, tmp_path, dtype, shape, options):
    A, b = rng.standard_normal((450, 3)).astype(dtype), rng.normal(size=(450, *shape)).astype(dtype)
    A[60:, 2] *= "window" in options  # an idle column
    b *= 1j if dtype == "c16" else 1
    kept, stream = RecursiveLeastSquares(3, **options), RecursiveLeastSquares(3, **options)
    for rows in np.split(np.arange(450), [1, 5, 47, 100, 101, 420]):
        stream.save(tmp_path / "stream.npz")
        stream = RecursiveLeastSquares.load(tmp_path / "stream.npz")
        for each in kept, stream:
            each.add(A[rows], b[rows])
        tolerance = 1e4 * np.finfo(dtype).eps
        assert_allclose(stream.solve().x, kept.solve().x, atol=tolerance, strict=True)
        assert_allclose(stream.residual_norm, kept.residual_norm, atol=1e-10)
        assert stream.count == kept.count


@kinds
@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch, failure, kind):
    def fail(descriptor):
        raise failure

    (path := tmp_path / "old.npz").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(failure)):
        kind.load(STORED / FILES[kind]).save(path)
    assert (path.read_bytes(), os.listdir(tmp_path)) == (b"old", ["old.npz"])


def answer(loaded):
    result = loaded.solve()
    return result.coef if isinstance(loaded, Accumulator) else result.x


@kinds
def test_a_damaged_file_is_refused_or_read_right(tmp_path, kind):
    whole, path = (STORED / FILES[kind]).read_bytes(), tmp_path / "damaged.npz"
    expected = answer(kind.load(STORED / FILES[kind]))
    for at in range(0, len(whole), 97):
        for content in whole[:at], whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :]:
            path.write_bytes(content)
            try:
                loaded = kind.load(path)
            except ValueError as error:
                assert "damaged.npz" in str(error)
            else:
                assert_array_equal(answer(loaded), expected)


@kinds
def test_each_array_is_checked(tmp_path, kind):
    with np.load(STORED / FILES[kind]) as file:
        arrays = dict(file)
    for name, array in arrays.items():
        wrong = [np.array([print]), np.zeros((1, 1, 1))]
        wrong += [array[..., :-1], np.full(array.shape, np.nan)] if array.ndim else []
        for each in wrong:
            np.savez(tmp_path / "wrong.npz", **arrays | {name: each})
            with pytest.raises(ValueError, match="damaged"):
                kind.load(tmp_path / "wrong.npz")


@kinds
def test_foreign_and_newer_files(tmp_path, kind):
    with np.load(STORED / FILES[kind]) as file:
        np.savez(tmp_path / "newer.npz", **dict(file) | {"version": 2})
        np.savez_compressed(tmp_path / "compressed.npz", **file)
    np.savez(tmp_path / "foreign.npz", x=[1])
    (other,) = set(FILES) - {kind}
    for path, message in {
        tmp_path / "newer.npz": "version 2.*upgrade",
        tmp_path / "compressed.npz": "is compressed",
        tmp_path / "foreign.npz": f"is no {kind.__name__}",
        STORED / FILES[other]: f"its kind is '{other.__name__}'",
    }.items():
        with pytest.raises(ValueError, match=message):
            kind.load(path)
    with pytest.raises(FileNotFoundError):
        kind.load(tmp_path / "absent.npz")
    with pytest.raises(TypeError, match="path"):
        kind.load(3)


def test_a_header_cannot_claim_more_than_the_file_holds(tmp_path):
    header, fields = io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": (10**9,)}
    np.lib.format.write_array_header_1_0(header, fields)
    source = zipfile.ZipFile(STORED / FILES[Accumulator])
    with source, zipfile.ZipFile(tmp_path / "huge.npz", "w") as target:
        for name in source.namelist():
            target.writestr(name, header.getvalue() if name == "data.npy" else source.read(name))
    with allocating_under(10**6), pytest.raises(ValueError, match="damaged"):
        Accumulator.load(tmp_path / "huge.npz")
