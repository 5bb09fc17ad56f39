"""`fit` and `Model`: check the arguments, and hand out read-only results."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._core import AtASolver, Hat, factorize, problem_on
from .._matrices import frames
from .._matrices.inputs import as_index, as_number, check_choice
from .._support import memory
from .._support.caching import cached_property
from .._support.linalg import Array
from . import _influence as influence
from ._absorbed import Absorbed
from ._covariance import KINDS, Covariance
from ._data import Data, as_columns, as_data, as_rows, shifted
from ._fitted import Fitted
from ._hat import hat_of
from ._labels import Labels, as_labels, keys_of
from ._summary import Summary


def fit(
    X: Any,
    y: Any,
    *,
    weights: Any = None,
    ridge: float = 0.0,
    intercept: bool = True,
    backend: Callable[[Any], AtASolver] = factorize,
    absorb: Any = None,
    missing: str = "raise",
) -> Model:
    """Minimise ``Σ wᵢ (yᵢ − c − xᵢᵀβ)² + ridge ‖β‖²``; of several minimisers, take the least ‖β‖.

    Parameters
    ----------
    X : (m, n) array_like, frame, memory map or sparse
        Real numbers. It is copied; a memory map is checked as it is read instead.
        With ``absorb`` it may have no columns.
    y : (m,) array_like
        The response.
    weights : (m,) array_like, optional
        Non-negative. Rows of weight zero do not count.
    ridge : float
        The non-negative weight of the penalty on ``β``.
    intercept : bool
        Whether to fit ``c``, which is not penalised. Sparse data stays sparse.
    backend : callable
        Maps a matrix to an `AtASolver`.
    absorb : (m,) array_like, list of those, or frame, optional
        Labels of fixed effects, which take the place of ``c`` and are not penalised.
    missing : {"raise", "drop"}
        With ``"drop"``, a row with a missing value has weight zero, and NaN in per-row results.

    Returns
    -------
    Model
        The fit, which can be changed and diagnosed.

    Notes
    -----
    The rank rule judges each column at its own precision, and whole numbers as exact.

    The absorbed factor with the most levels is eliminated exactly, and the others by conjugate
    gradients, or by a factor if those are slow. If neither is accurate, as with extremely unequal
    weights, it raises a `ConvergenceError`. ``X`` less the effects is dense, but a large sparse
    ``X`` stays sparse if the factors besides the largest have at most 200 levels in all.

    Examples
    --------
    >>> from woodbury_iter.regression import fit
    >>> model = fit([[0], [1], [2], [3]], [1, 3, 5, 100])
    >>> model.without([3]).coef.round(12)
    array([2.])
    """
    ridge = as_number(ridge, "ridge")
    return model_of(as_data(X, y, weights, intercept, absorb, missing), ridge, backend)


def model_of(data: Data, ridge: float, backend: Callable[[Any], AtASolver]) -> Model:
    """Fit checked data."""
    if not callable(backend):
        raise TypeError(f"backend must map a matrix to an AtASolver, but is {backend!r}")
    data = replace(data, ridge=float(ridge))
    if data.factors:
        return Model(Absorbed(data, lambda X: problem_on(backend, X, data.damp)))
    return Model(Fitted(data, problem_on(backend, data.weighted, data.damp), backend is factorize))


class Model:
    """An immutable linear model. Make one with `fit`.

    Examples
    --------
    >>> from woodbury_iter.regression import fit
    >>> model = fit([[0], [1], [2], [3]], [1, 3, 4, 8])
    >>> model
    <Model: 4 rows, 1 columns, rank 1, on DenseQR>
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted, self._data = fitted, fitted.data
        self._dtype = np.dtype(fitted.data.y.dtype if fitted.data.single.all() else float)

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave out the hat matrix, which holds a copy of the data."""
        return Model, (self._fitted,)

    def _read_only(self, values: Array) -> Array:
        result = values.astype(self._dtype, copy=False).view()
        result.flags.writeable = False
        return result

    @property
    def coef(self) -> Array:
        """``β``, without the intercept.

        Examples
        --------
        >>> from woodbury_iter.regression import fit
        >>> model = fit([[0], [1], [2], [3]], [1, 3, 4, 8])
        >>> model.coef.round(12)
        array([2.2])
        """
        return self._read_only(self._fitted.coef)

    @property
    def intercept(self) -> float:
        """``c``; 0 if none was fitted.

        Examples
        --------
        >>> from woodbury_iter.regression import fit
        >>> model = fit([[0], [1], [2], [3]], [1, 3, 4, 8])
        >>> round(float(model.intercept), 12)
        0.7
        """
        return self._fitted.intercept

    @cached_property
    def effects(self) -> tuple[dict[Any, float], ...]:
        """For each absorbed factor, a mapping from label to estimate.

        With several factors only their sums are identified.

        Examples
        --------
        >>> from woodbury_iter.regression import fit
        >>> model = fit([[0], [1], [0], [1]], [1, 3, 5, 7], absorb=["a", "a", "b", "b"])
        >>> {label: round(float(value), 12) for label, value in model.effects[0].items()}
        {'a': 1.0, 'b': 5.0}
        """
        fitted, tables = self._fitted, []
        for k, values in enumerate(getattr(fitted, "values", ())):
            level = 0.0 if k else self._data.shift @ fitted.coef  # the first factor takes the shift
            pairs = zip(
                keys_of(self._data.factors[k].levels), (values[:-1] - level).tolist(), strict=True
            )
            tables.append({key: value for key, value in pairs if value == value})
        return tuple(tables)

    def _by_row(self, values: Array) -> Array:
        result = values.astype(self._dtype)
        result[self._data.missing] = np.nan
        return result

    @property
    def rank(self) -> int | None:
        """The rank of the weighted ``X``, less the intercept or the absorbed effects.

        With a ridge it is that of the penalised problem. None if the backend cannot know.

        Examples
        --------
        >>> from woodbury_iter.regression import fit
        >>> fit([[0, 0], [1, 2], [2, 4]], [1, 3, 5]).rank
        1
        """
        return self._fitted.inverse.rank

    @property
    def residuals(self) -> Array:
        """``y`` less the predictions, unweighted.

        Examples
        --------
        >>> from woodbury_iter.regression import fit
        >>> model = fit([[0], [1], [2], [3]], [1, 3, 4, 8])
        >>> model.residuals.round(12)
        array([ 0.3,  0.1, -1.1,  0.7])
        """
        return self._read_only(self._by_row(self._fitted.residuals))

    def predict(self, X: Any, *, absorb: Any = None) -> Array:
        """Return ``c + X β``, with the effects of the labels ``absorb``; NaN for an unseen one.

        Parameters
        ----------
        X : (k, n) array_like, frame or sparse
            New rows, with the columns of the fit.
        absorb : (k,) array_like, list of those, or frame, optional
            Their labels, which are needed if, and only if, the model has fixed effects.

        Returns
        -------
        (k,) ndarray
            The prediction for each row.

        Notes
        -----
        Here and in `extended`, factors are matched to the model's by name where both have names,
        and otherwise by position. Labels in single precision match those in double.

        Examples
        --------
        >>> from woodbury_iter.regression import fit
        >>> model = fit([[0], [1], [2], [3]], [1, 3, 4, 8])
        >>> model.predict([[10]]).round(12)
        array([22.7])
        """
        design, fitted = self._data.new_rows(X), self._fitted
        rows = shifted(design.matrix, self._data.shift)
        factors = self._data.factors
        given = as_labels(absorb, "absorb", rows.shape[0], design.index_, True, factors)
        result = fitted.level + fitted.deviations(rows)
        if isinstance(fitted, Absorbed):
            result += fitted.identified_effects(list(map(Labels.of, factors, given)))
        result[design.missing] = np.nan
        return result.astype(np.promote_types(self._dtype, rows.dtype), copy=False)

    def without(self, rows: Any) -> Model:
        """Return the model without some rows, given by any NumPy index.

        Parameters
        ----------
        rows : int, array_like of int or bool, or slice
            The rows to remove, by position. At least one must remain. Integers from pandas are
            refused if they pick other rows as labels.

        Returns
        -------
        Model
            The fit to the other rows. This model is left as it was.

        Examples
        --------
        >>> from woodbury_iter.regression import fit
        >>> model = fit([[0], [1], [2], [3]], [1, 3, 4, 8])
        >>> model.without([3]).coef.round(12)
        array([1.5])
        """
        m, index = len(self._data.y), self._data.index
        frames.check_aligned(rows, "rows", index)
        frames.check_positions(rows, index)
        rows = np.unique(as_index(rows, m, "rows"))
        if not np.delete(self._data.weights, rows).any():
            raise ValueError("rows selects every row that has weight; at least one must remain")
        return Model(self._fitted.without(rows)) if len(rows) else self

    def extended(self, X: Any, y: Any, weights: Any = None, *, absorb: Any = None) -> Model:
        """Return the model with more rows, which are copied.

        Parameters
        ----------
        X : (k, n) array_like, frame or sparse
            New rows, with the columns of the fit.
        y : (k,) array_like
            Their responses.
        weights : (k,) array_like, optional
            Their non-negative weights, 1 by default.
        absorb : (k,) array_like, list of those, or frame, optional
            Their labels, which are needed if, and only if, the model has fixed effects.

        Returns
        -------
        Model
            The fit to the old rows and then the new. This model is left as it was.

        Examples
        --------
        >>> from woodbury_iter.regression import fit
        >>> model = fit([[0], [1], [2], [3]], [1, 3, 4, 8])
        >>> model.extended([[4]], [9]).coef.round(12)
        array([2.1])
        """
        data = self._data
        rows = as_rows(data.new_rows(X, copy=True), y, weights, absorb, data.drops, data.factors)
        return Model(self._fitted.extended(rows)) if len(rows.y) else self

    @cached_property
    def _hat(self) -> Hat:
        return hat_of(self._fitted)

    @cached_property
    def _leverage(self) -> Array:
        return self._hat.diagonal(np.arange(len(self._data.y)))

    def _loo_residuals(self) -> Array:
        return influence.loo_residuals(self._fitted, self._hat, self._leverage)

    def _columns(self, columns: Any) -> Array:
        return as_columns(columns, self._data.names, len(self.coef))

    def _groups(self, groups: Any, *, several: bool = False) -> tuple[Labels, ...]:
        m = len(self._data.y)
        labels = as_labels(groups, "groups", m, self._data.index, ~self._fitted.counted)
        if len(labels) > 1 and not several:
            raise ValueError(
                f"groups must hold one label for each of {m} rows, not {len(labels)}; "
                "only kind 'HC1' takes several"
            )
        return labels

    def leverage(self) -> Array:
        """Return the diagonal of the hat matrix, with the share of the intercept or effects.

        Returns
        -------
        (m,) ndarray
            How far each row's prediction follows its own ``y``, from 0 to 1.

        Notes
        -----
        Sparse columns that are nearly, but not exactly, dependent are treated as dense ones. If
        absorbed effects are nearly dependent, as when only a row of tiny weight links two sets of
        levels, whatever needs the hat matrix raises a `LinAlgError`.

        Examples
        --------
        >>> from woodbury_iter.regression import fit
        >>> model = fit([[0], [1], [2], [3]], [1, 3, 4, 8])
        >>> model.leverage().round(12)
        array([0.7, 0.3, 0.3, 0.7])
        """
        return self._by_row(self._leverage)

    def loo_residuals(self) -> Array:
        """Return each row's unweighted residual under the fit without it; NaN at leverage 1.

        Returns
        -------
        (m,) ndarray
            Each ``y`` less its prediction from the other rows.

        Examples
        --------
        >>> from woodbury_iter.regression import fit
        >>> model = fit([[0], [1], [2], [3]], [1, 3, 4, 8])
        >>> model.loo_residuals().round(3)
        array([ 1.   ,  0.143, -1.571,  2.333])
        """
        return self._by_row(self._loo_residuals())

    def leave_out(self, groups: Any = None, *, columns: Any = None) -> Array:
        """Return the coefficients with each group left out, one row per group.

        Parameters
        ----------
        groups : (m,) array_like, optional
            Labels, taken in ``np.unique`` order. By default each row is its own group.
        columns : index or names, optional
            The coefficients to return.

        Returns
        -------
        ndarray
            One row for each group, and one column for each of ``columns``.

        Notes
        -----
        Each row equals ``without(group).coef``, also where a group takes its own dummy
        with it. It is NaN if no row of positive weight would remain.

        A group costs an eigendecomposition of its block of the hat matrix. It is refitted instead
        if that is cheaper, if the update would lose digits, as when one of its rows dominates a
        column, or with ``absorb`` if one of ``columns`` is not identified without it. Groups that
        cross the largest factor need a second factorisation.

        Examples
        --------
        >>> from woodbury_iter.regression import fit
        >>> model = fit([[0], [1], [2], [3]], [1, 3, 4, 8])
        >>> model.leave_out(["a", "a", "b", "b"]).round(12)
        array([[4.],
               [2.]])
        """
        each, wanted = np.arange(len(self._data.y)), self._columns(columns)
        (labels,) = self._groups(groups) or [Labels(each, each)]
        what = f"the refits, a {labels.size}×{len(wanted)} array,"
        memory.require(24 * labels.size * len(wanted), what, "pass columns")
        refits = influence.leave_out(self._fitted, self._hat, labels.codes, labels.size, wanted)
        return self._by_row(refits) if groups is None else refits.astype(self._dtype, copy=False)

    def _covariance(self, kind: str, groups: Any) -> Covariance:
        check_choice(kind, "kind", KINDS)
        if self._data.ridge:
            raise ValueError("standard errors need ridge = 0, since a ridge estimate is biased")
        if groups is not None and kind in ("classical", "HC3"):
            raise ValueError(f"groups needs kind 'HC1', 'jackknife' or 'CRV3', not {kind!r}")
        clusters = self._groups(groups, several=kind == "HC1")
        return Covariance(self._fitted, kind, clusters, lambda: self._hat, self._loo_residuals)

    def standard_errors(
        self, kind: str = "classical", *, groups: Any = None, columns: Any = None
    ) -> Array:
        """Return standard errors of ``coef``.

        Parameters
        ----------
        kind : {"classical", "HC1", "HC3", "jackknife", "CRV3"}
            The last two have the factor (G − 1) / G, about the mean of the G refits and about
            the full estimate.
        groups : (m,) array_like, optional
            Clusters, for those and ``"HC1"``, which also takes several columns of them.
        columns : index or names, optional
            The coefficients to return; the cost grows with their number.

        Returns
        -------
        ndarray
            One for each of ``columns``; by default, for each entry of ``coef``.

        Notes
        -----
        The result is NaN for a coefficient that is not identified, without residual degrees
        of freedom, and in ``"HC3"`` for a coefficient that depends on a row of leverage 1.
        It is NaN with a warning where the scores cancel, so that only rounding would be left,
        as with two regions and period effects, or with clusters that are the cells of the design.
        It is NaN too with a single cluster, where several clusterings give a negative variance,
        and in the jackknife or ``"CRV3"`` for a coefficient that some refit does not identify.

        A singleton is a row that is alone in a level of some absorbed factor. Removing one can
        make another, so they are left out of the counts until none is left, and their levels with
        them. They stay in the model, with residual 0 and leverage 1. A factor is nested if each
        of its levels lies within one cluster, of any column of ``groups``. k clusterings take
        2ᵏ − 1 sandwiches, and use the least of their G in all.

        K counts the rank of the effects, where pyfixest counts levels, less one for each further
        factor. So its errors are larger where effects are disconnected, or one factor is coarser
        than another. The rank is exact for one or two factors. With more, levels that must have
        equal effects are merged first. If over 1,000 levels then remain beside the largest factor,
        K counts only the redundancy between pairs of factors, which is slightly conservative.

        Examples
        --------
        >>> from woodbury_iter.regression import fit
        >>> model = fit([[0], [1], [2], [3]], [1, 3, 4, 8])
        >>> model.standard_errors().round(3), model.standard_errors("HC3").round(3)
        (array([0.424]), array([0.778]))
        """
        errors = self._covariance(kind, groups).errors(self._columns(columns))
        return errors.astype(self._dtype, copy=False)

    def covariance(
        self, kind: str = "classical", *, groups: Any = None, columns: Any = None
    ) -> Array:
        """Return the matrix whose diagonal is `standard_errors` squared.

        Parameters
        ----------
        kind : {"classical", "HC1", "HC3", "jackknife", "CRV3"}
            As for `standard_errors`.
        groups : (m,) array_like, optional
            Clusters, as for `standard_errors`.
        columns : index or names, optional
            The coefficients to include; by default, all.

        Returns
        -------
        ndarray
            The estimated covariance of those coefficients, with a row and a column for each.

        Examples
        --------
        >>> from woodbury_iter.regression import fit
        >>> model = fit([[0], [1], [2], [3]], [1, 3, 4, 8])
        >>> model.covariance().round(12)
        array([[0.18]])
        """
        matrix = self._covariance(kind, groups).matrix(self._columns(columns))
        return matrix.astype(self._dtype, copy=False)

    def summary(
        self, kind: str = "classical", *, groups: Any = None, columns: Any = None
    ) -> Summary:
        """Return the table of estimates, errors, t, p and 95 % intervals.

        Parameters
        ----------
        kind : {"classical", "HC1", "HC3", "jackknife", "CRV3"}
            As for `standard_errors`.
        groups : (m,) array_like, optional
            Clusters, as for `standard_errors`.
        columns : index or names, optional
            The coefficients to include; by default, all.

        Returns
        -------
        Summary
            It prints as a table, and has ``names``, ``estimate``, ``error``, ``t``, ``p``,
            ``interval`` and ``to_frame()``. An intercept has the first row.

        Notes
        -----
        R² is about the mean of ``y`` if the model can fit a constant, even if only by a column of
        ones or a full set of dummies, and otherwise about zero. In an exact fit, the error of an
        estimate that is zero is NaN, with a warning.

        Examples
        --------
        >>> from woodbury_iter.regression import fit
        >>> model = fit([[0], [1], [2], [3]], [1, 3, 4, 8])
        >>> table = model.summary()
        >>> table.names, table.p.round(3)
        (('intercept', 'x0'), array([0.471, 0.035]))
        """
        fitted, data, n = self._fitted, self._data, len(self.coef)
        covariance, wanted = self._covariance(kind, groups), self._columns(columns)
        wanted = np.append(n, wanted) if data.intercept else wanted
        names = *(data.names or (f"x{j}" for j in range(n))), "intercept"
        estimate = np.where(fitted.unidentified, np.nan, fitted.estimates)[wanted]
        facts: dict[str, Any] = {"errors": kind, "observations": covariance.rows}
        optional = {
            "rows with missing values": int(data.missing.sum()),
            "singletons": int(np.count_nonzero(data.weights)) - covariance.rows,
            "absorbed levels": " + ".join(
                str(np.count_nonzero(each)) for each in getattr(fitted.effects, "totals", ())
            ),
            "clusters": covariance.groups if groups is not None else 0,
        }
        facts |= {key: value for key, value in optional.items() if value}
        facts |= {"degrees of freedom": covariance.freedom} | fitted.r_squared()
        errors = covariance.errors_to_test(wanted)
        return Summary(tuple(names[j] for j in wanted), estimate, errors, covariance.freedom, facts)

    def __repr__(self) -> str:
        m, n = self._data.raw.shape
        return f"<Model: {m} rows, {n} columns, rank {self.rank}, on {self._fitted.base.plan.name}>"
