"""Formulas as R's users type them, against R's model.matrix and rq (see reference/formulas.R)."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import plaqr_formula as pq

REFERENCE = Path(__file__).parents[1] / "reference"
DATA = pd.read_csv(REFERENCE / "formulas_data.csv")
CASES = list(pd.read_csv(REFERENCE / "formulas.csv").itertuples(index=False))
# R drops these parts too, but silently.
IDLE = {"y ~ x + x^2", "y ~ x + x:x", "y ~ x - z"}


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.here)
def test_the_model_is_r_s(case):
    with warnings.catch_warnings(action="ignore" if case.here in IDLE else "error"):
        fit = pq.fit(case.here, DATA, tau=0.3)
    assert len(fit.warnings) == (case.here in IDLE)
    assert fit.best["df"].item() == case.rank
    assert fit.best["loss"].item() == pytest.approx(case.loss, rel=1e-9)
    assert (fit.predict() + fit.residuals()).sum().item() == pytest.approx(case.response_sum)
    np.testing.assert_allclose(fit.predict(DATA[7:8]), fit.predict()[7:8], rtol=1e-10)


@pytest.mark.parametrize(
    ("right", "equivalent"),
    [
        ("factor(k)", r"C\(g\)"),
        ("as.factor(g)", r"C\(g\)"),
        ("ns(z, 3)", r"s\(z, df=4\).*cr\("),
        ("qss(z)", r"s\(z"),
        ("x + (1 | k)", r"C\(id\).*cluster"),
        ("x + (x || k)", r"C\(id\).*cluster"),
        ("relevel(g, 'b')", "Treatment"),
        ("interaction(g, h)", r"C\(a\):C\(b\)"),
        ("cut(z, 3)", "np.digitize"),
        ("I(g %in% c('a'))", "np.isin"),
        ("I(k %% 2)", "x % 2"),
        ("I(x - mean(x))", r"center\(x\)"),
        ("pmax(x, 0, na.rm = TRUE)", "na.rm has no equivalent"),
        ("max(x, 0)", "pmax"),
        ("arctan2(x, z)", "np.arctan2"),
        ("x / 2", r"I\(x / 2\)"),
        ("x:offset(z)", "stand alone"),
        ("lin(offset(z))", "stand alone"),
        ("offset(g)", "numeric"),
    ],
)
def test_what_is_spelt_differently_names_its_equivalent(right, equivalent):
    with pytest.raises(pq.PlaqrError, match=equivalent):
        pq.fit(f"y ~ {right}", DATA)
