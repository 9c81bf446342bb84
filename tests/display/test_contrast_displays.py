"""Contrasts in plots and tables, labels, and intervals on one line."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import plaqr_formula as pq


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(0)
    data = {"x": rng.uniform(0, 4, 400), "g": rng.choice(list("abc"), 400)}
    data["d"] = rng.integers(2, size=400)
    data["y"] = data["d"] * (1 - data["x"]) + rng.normal(size=400)
    yield pq.fit("y ~ d * x + g", data, tau=[0.25, 0.5, 0.75])
    plt.close("all")


def test_against_tau(fit):
    found = fit.contrast("d", method="ker")
    ax = fit.plot.contrast("d", method="ker")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), found["estimate"].squeeze())
    assert ax.get_title() == "d: 1 - 0\nconditional quantile, 95% intervals"
    ax = fit.plot.contrast(fit.contrast("d", by="g", method="ker"))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [f" g = {g}" for g in "abc"]


def test_one_tau_as_rows(fit):
    found = fit.contrast("g", pairwise=True, method="ker").sel(tau=0.5)
    ax = fit.plot.contrast(found)
    assert [text.get_text() for text in ax.get_yticklabels()] == ["b - a", "c - a", "c - b"]
    ends = np.array(ax.collections[0].get_segments())[..., 0]
    np.testing.assert_allclose(ends.T, [found["lower"], found["upper"]])


def test_a_grid_has_its_simultaneous_band(fit):
    found = fit.contrast("d", at={"x": [3, 1, 2, 0.5]}, by="g", method="ker")
    panels = fit.plot.contrast(found).figure.axes
    assert [ax.get_title() for ax in panels] == ["g = a", "g = b", "g = c"]
    assert list(panels[0].lines[0].get_xdata()) == [0.5, 1, 2, 3]
    top = panels[0].collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(found["band_upper"].isel(tau=0, g=0).max())
    with pytest.raises(pq.PlaqrError, match="leave out ax"):
        fit.plot.contrast(found, ax=panels[0])
    with pytest.raises(pq.PlaqrError, match="drawn as it is"):
        fit.plot.contrast(found, level=0.9)
    with pytest.raises(pq.PlaqrError, match=r"result of fit.contrast\(\)"):
        fit.plot.contrast(fit.infer("ker"))


def test_a_table_of_contrasts(fit):
    d, x = fit.contrast("d", by="g", method="ker"), fit.contrast("x", method="ker", at={"d": 1})
    rows = pd.read_csv(io.StringIO(pq.table([d, x]).to_csv()), index_col=0)
    assert list(rows.index) == [*(f"d: 1 - 0, g = {g}" for g in "abc"), "x: slope, d = 1", "effect"]
    np.testing.assert_allclose(rows["τ = 0.5 se"][:3], d["se"].sel(tau=0.5).squeeze())
    own = x.sel(tau=0.5).squeeze()
    line = f"| Dose, d = 1 | {own['estimate']:.2f} ({own['lower']:.2f} to {own['upper']:.2f}) |"
    assert line in pq.table(own, errors="inline", digits=2, labels={"slope": "Dose"}).to_markdown()
    both = pq.table({"Fit": fit, "Effect": own}, method="ker").to_csv()
    rows = pd.read_csv(io.StringIO(both), index_col=0)
    assert np.isnan(rows.loc["x: slope, d = 1", "Fit, τ = 0.5"])  # and not 0, as an absent feature
    assert pd.isna(rows.loc["x", "Effect, τ = 0.5"])
    for given, options, message in [
        ([x, x], {}, "Two results hold"),
        ([fit, fit], {}, "named fits"),
        (x, {"method": "ker"}, "apply to fits"),
        (x, {"errors": "inline", "level": 0.9}, "levels 0.9 and 0.95"),
    ]:
        with pytest.raises(pq.PlaqrError, match=message):
            pq.table(given, **options)


def test_labels_stay_text(fit):
    labels = {"g": "Arm", "g[T.c]": "=A|<b>_5%", "d:x": "Dose, if treated", "n": "Patients"}
    table = pq.table(fit, method="ker", errors="inline", labels=labels)
    names = pd.read_csv(io.StringIO(table.to_csv())).iloc[:, 0]
    assert {"Arm: b", "'=A|<b>_5%", "Dose, if treated", "Patients", "x"} < set(names)
    assert r"=A\|\<b\>\_5%" in table.to_markdown()
    assert r"=A\textbar{}\textless{}b\textgreater{}\_5\%" in table.to_latex()
    assert "=A|&lt;b&gt;_5%" in table._repr_html_()
    with pytest.raises(pq.PlaqrError, match="Did you mean 'Intercept'"):
        pq.table(fit, errors=None, labels={"intercept": "Constant"})
    with pytest.raises(pq.PlaqrError, match="labels"):
        pq.table(fit, errors=None, labels=["x"])


def test_a_difference_of_two_results_has_no_intervals_to_show(fit):
    found = fit.contrast("d", by="g", method="ker")
    assert "g = a" in str(pq.table(found.sel(g="a") * 100))
    with pytest.raises(pq.PlaqrError, match=r"lost a coordinate|Expected the result"):
        pq.table(found.sel(g="a") - found.sel(g="b"))


def test_labels_reach_interactions(fit):
    table = pq.table(fit, errors=None, labels={"d": "Dose", "x": "Age"})
    assert "Dose \N{MULTIPLICATION SIGN} Age" in table.to_csv()
    assert table.to_latex().isascii()
