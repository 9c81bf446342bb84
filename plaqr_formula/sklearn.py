"""A scikit-learn estimator."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .api.fit import fit_recipe, unwrap
from .errors import PlaqrError, require, user_frame, warn
from .formula.parse import sections
from .formula.recipe import Recipe, UserCode, functions_called
from .formula.span import Span, unquote
from .keywords import checks_keywords
from .results.by_column import importances, slopes
from .tables.convert import as_frame

require("sklearn", "sklearn", "plaqr_formula.sklearn")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.utils import check_array  # noqa: E402
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data  # noqa: E402

__all__ = ["PlaqrRegressor"]

_CENSORED = (
    "PlaqrRegressor takes no censored response, since scikit-learn's scorers would take it as "
    "observed. Use pq.fit('Surv(t, event) ~ ...', data), and its score() or partitions()."
)


@checks_keywords
class PlaqrRegressor(RegressorMixin, BaseEstimator):
    """Sparse regression of one quantile, for pipelines and searches.

    ``score`` is the coefficient of determination, as for every regressor. Away from the median,
    tune by the check loss instead: pass a scorer made from ``mean_pinball_loss``.

    Parameters
    ----------
    formula : str, optional
        Such as ``"lin(genes*) + s(age)"``; any name before a ``~`` stands for ``y``. An array's
        columns are ``x0``, ``x1`` and so on. By default every column is in ``lin()``.
    tau, penalty, a, lam, select : optional
        As in `plaqr_formula.fit`. None leaves the formula's value, or else the default.
    options : dict, optional
        Any other options of `plaqr_formula.fit`. A ``kinship`` matrix is matched to the index of X,
        so under cross-validation both must be data frames.

    Attributes
    ----------
    fit_ : plaqr_formula.Fit
        The whole result.
    coef_ : numpy.ndarray
        One slope for each column of X, in X's order. It is 0 for a column with no effect, and
        NaN for one whose effect is not a single slope: a factor, a curve, a transform or an
        interaction. Reading it then warns, since a selector needs ``feature_importances_``.
    feature_importances_ : numpy.ndarray
        For each column of X, the SD over the training rows of the terms that read it.
    intercept_ : float
        The intercept.
    """

    _code = UserCode()

    def __init__(
        self,
        formula: str | None = None,
        *,
        tau: float | None = None,
        penalty: str | None = None,
        a: float | None = None,
        lam: Any = None,
        select: str | None = None,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.formula = formula
        self.tau = tau
        self.penalty = penalty
        self.a = a
        self.lam = lam
        self.select = select
        self.options = options
        self._remember_functions()

    def _remember_functions(self) -> None:
        """Keep the user's functions, since a worker process or a later script cannot see them."""
        if isinstance(self.formula, str):
            with suppress(PlaqrError):  # scikit-learn wants a bad parameter reported by fit
                found = functions_called(self.formula, user_frame())
                self._code = UserCode({**self._code.functions, **found})

    def __sklearn_clone__(self) -> PlaqrRegressor:
        # The original is refreshed too, since joblib makes later clones on a thread of its own.
        self._remember_functions()
        twin = super().__sklearn_clone__()
        twin._code = self._code
        return twin

    def set_params(self, **params: Any) -> PlaqrRegressor:
        """Set parameters, as for every estimator.

        Parameters
        ----------
        **params
            Any of the constructor's.

        Returns
        -------
        PlaqrRegressor
        """
        super().set_params(**params)
        self._remember_functions()
        return self

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> PlaqrRegressor:
        """Fit the model.

        Parameters
        ----------
        X : array-like or data frame
            With a formula, a frame may hold factors and missing values.
        y : array-like
            The response, matched to the rows by position.
        sample_weight : array-like, optional
            The ``weights`` of `plaqr_formula.fit`, matched to the rows by position.

        Returns
        -------
        PlaqrRegressor
        """
        original = X
        if getattr(getattr(y, "dtype", None), "names", None):  # as scikit-survival makes it
            raise PlaqrError(_CENSORED)
        if self._takes_as_is(X):
            validate_data(self, X, y, skip_check_array=True)
            frame, y = as_frame(X), column_or_1d(y, warn=True)
            if len(y) != len(frame):
                raise PlaqrError(f"X has {len(frame)} rows but y has {len(y)}. Match them.")
        else:
            X, y = validate_data(self, X, y, y_numeric=True, ensure_min_samples=2)
            frame = self._named(X)
        formula, response = self._with_response(set(map(str, frame.columns)))
        named = {key: getattr(self, key) for key in ("tau", "penalty", "a", "lam", "select")}
        options = {**(self.options or {}), **{k: v for k, v in named.items() if v is not None}}
        # The third section of a formula holds the options after its "|".
        given = {**sections(formula)[2], **options}
        if np.size(given.get("tau", 0.5)) > 1:
            raise PlaqrError("PlaqrRegressor fits one quantile. Give one tau, or use pq.fit.")
        if sample_weight is not None:
            if given.get("weights") is not None:
                raise PlaqrError("Both sample_weight and the weights option are given. Keep one.")
            if np.isscalar(sample_weight):
                sample_weight = np.full(len(frame), sample_weight)
            options["weights"] = check_array(
                sample_weight, ensure_2d=False, dtype=float, copy=True, input_name="sample_weight"
            )
        data = pd.concat([frame, pd.Series(y, frame.index, name=response)], axis=1)
        if given.get("kinship") is not None and isinstance(original, pd.DataFrame):
            data.index, data.attrs = original.index, original.attrs  # its ids and chromosomes
        self._remember_functions()
        self.fit_ = fit_recipe(replace(Recipe.of(formula, options), code=self._code), data)
        self.intercept_ = float(self.fit_.coef()[0].to_series().get("Intercept", 0.0))
        return self

    @property
    def coef_(self) -> NDArray[np.float64]:
        """Each column's slope: 0 if it has no effect, NaN if its effect is not one slope."""
        values = self._by_column(slopes)
        if np.isnan(values).any():
            warn(
                "coef_ is NaN for the columns that act through more than a slope, so it cannot "
                "rank them. Give a selector importance_getter='feature_importances_', and read "
                "the coefficients in fit_.coef()."
            )
        return values

    @property
    def feature_importances_(self) -> NDArray[np.float64]:
        """The SD, over the training rows, of the terms that read each column."""
        return self._by_column(importances)

    def _by_column(self, measure: Callable[..., NDArray[np.float64]]) -> NDArray[np.float64]:
        """Return ``measure(record, names)``, which has one number for each column of X."""
        check_is_fitted(self)
        record = unwrap(self.fit_, "fit_")
        return measure(record, record.data("coef_").table.names[:-1])  # the last column is y

    def predict(self, X: Any) -> NDArray[np.float64]:
        """Predict the quantile.

        Parameters
        ----------
        X : array-like or data frame
            The same columns as in `fit`.

        Returns
        -------
        numpy.ndarray
        """
        check_is_fitted(self)
        if self._takes_as_is(X):
            validate_data(self, X, reset=False, skip_check_array=True)
        else:
            X = self._named(validate_data(self, X, reset=False))
        return self.fit_.predict(X).to_numpy()[:, 0]

    def _takes_as_is(self, X: Any) -> bool:
        """Whether X is a frame with named columns for a formula, and so need not be all numbers."""
        names = getattr(X, "columns", [0])
        return self.formula is not None and all(isinstance(name, str) for name in names)

    def _named(self, X: Any) -> pd.DataFrame:
        """Return an array as a frame, with the column names seen in `fit` or else x0, x1, ..."""
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(X.shape[1])])
        return pd.DataFrame(X, columns=names)

    def _with_response(self, columns: set[str]) -> tuple[str, str]:
        """Return the whole formula, and the name under which y joins the data."""
        formula = "lin(.)" if self.formula is None else self.formula
        sides = Span.of(formula).split("~")
        left = sides[0][1].text if len(sides) > 1 else ""
        if left.startswith("Surv("):
            raise PlaqrError(_CENSORED)
        name = unquote(left) or left or "y"
        if left and unquote(left) is None and not left.replace(".", "").isidentifier():
            raise PlaqrError(
                f"The left of '~' must be a plain name for y; got {left!r}. Transform y with "
                "TransformedTargetRegressor."
            )
        if left and name in columns:
            raise PlaqrError(f"X holds the response {name!r}. Drop that column from X.")
        while name in columns:
            name += "_"
        return (formula if left else f"{name} ~ {sides[-1][1].text}"), name
