"""A scikit-learn estimator."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .errors import PlaqrError, require
from .formula.parse import sections
from .formula.span import Span, unquote
from .keywords import checks_keywords
from .model import fit
from .tables.table import as_table

require("sklearn", "sklearn", "plaqr_formula.sklearn")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data  # noqa: E402

__all__ = ["PlaqrRegressor"]


@checks_keywords
class PlaqrRegressor(RegressorMixin, BaseEstimator):
    """Sparse regression of one quantile, for pipelines and searches.

    ``score`` is R squared, as for every regressor. Away from the median, tune by the check
    loss instead: pass a scorer made from ``mean_pinball_loss``.

    Parameters
    ----------
    formula : str, optional
        Such as ``"lin(genes*) + s(age)"``; any name before a ``~`` stands for ``y``. An array's
        columns are ``x0``, ``x1`` and so on. By default every column is in ``lin()``.
    tau, penalty, a, lam, select : optional
        As in `plaqr_formula.fit`. None leaves the formula's value, or else the default.
    options : dict, optional
        Any other options of `plaqr_formula.fit`.

    Attributes
    ----------
    fit_ : plaqr_formula.Fit
        The whole result.
    coef_ : numpy.ndarray
        The linear coefficients, without the intercept.
    intercept_ : float
        The intercept.
    """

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

    def fit(self, X: Any, y: Any) -> PlaqrRegressor:
        """Fit the model.

        Parameters
        ----------
        X : array-like or data frame
            With a formula, a frame may hold factors and missing values.
        y : array-like
            The response, matched to the rows by position.

        Returns
        -------
        PlaqrRegressor
        """
        if self._takes_as_is(X):
            validate_data(self, X, y, skip_check_array=True)
            frame, y = as_table(X).frame, column_or_1d(y, warn=True)
            if len(y) != len(frame):
                raise PlaqrError(f"X has {len(frame)} rows but y has {len(y)}. Match them.")
        else:
            X, y = validate_data(self, X, y, y_numeric=True, ensure_min_samples=2)
            frame = self._named(X)
        formula, response = self._with_response(set(map(str, frame.columns)))
        named = {key: getattr(self, key) for key in ("tau", "penalty", "a", "lam", "select")}
        options = {**(self.options or {}), **{k: v for k, v in named.items() if v is not None}}
        if np.size(options.get("tau", sections(formula)[2].get("tau", 0.5))) > 1:
            raise PlaqrError("PlaqrRegressor fits one quantile. Give one tau, or use pq.fit.")
        data = pd.concat([frame, pd.Series(y, frame.index, name=response)], axis=1)
        self.fit_ = fit(formula, data, **options)
        coef = self.fit_.coef()[0].to_series()
        self.intercept_ = float(coef.get("Intercept", 0.0))
        self.coef_ = coef.drop("Intercept", errors="ignore").to_numpy()
        return self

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
        names = getattr(X, "columns", [0])
        return self.formula is not None and all(isinstance(name, str) for name in names)

    def _named(self, X: Any) -> pd.DataFrame:
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(X.shape[1])])
        return pd.DataFrame(X, columns=names)

    def _with_response(self, columns: set[str]) -> tuple[str, str]:
        """Return the whole formula, and the name under which y joins the data."""
        formula = "lin(.)" if self.formula is None else self.formula
        sides = Span.of(formula).split("~")
        left = sides[0][1].text if len(sides) > 1 else ""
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
