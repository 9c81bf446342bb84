"""The report credits the candidates with their own share, and names what it used."""

import html
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from conftest import make_data, quiet

import plaqr_formula as pq

pytestmark = pytest.mark.usefixtures("unrendered")


def page_of(fit, path, partitions=0):
    with quiet():
        fit.report(path / "r.html", partitions=partitions, draws=0)
    return html.unescape(re.sub("<[^>]*>", "", (path / "r.html").read_text(encoding="utf-8")))


@pytest.mark.parametrize(
    ("shape", "penalty", "shared"),
    [
        (", shape=concave", {"nlam": 5}, {}),
        ("", {"penalty": "ridge", "lam": 1}, {}),
        ("", {"lam": 0.05}, {"noncrossing": True, "weights": "w"}),
    ],
)
def test_the_baseline_is_the_fit_of_the_unpenalized_terms(data, shape, penalty, shared):
    given, shared = f"y ~ g + offset(u) + s(z, df=4{shape})", {"tau": [0.3, 0.5], **shared}
    with quiet():
        splits = pq.fit(f"{given} + lin(x*)", data, **penalty, **shared).partitions(2)
        alone = pq.fit(given, data, **shared).partitions(2)
    np.testing.assert_allclose(splits["unpenalized"], alone["loss"], rtol=1e-4)
    np.testing.assert_allclose(splits["baseline"], alone["baseline"])
    np.testing.assert_array_equal(alone["unpenalized"], alone["baseline"])


@pytest.mark.slow
def test_useless_candidates_get_no_credit_for_a_covariate(tmp_path):
    data = make_data(200).rename(columns={"x0": "a", "x1": "b"})
    page = page_of(pq.fit("y ~ a + b + lin(x*) | nlam=10", data), tmp_path, 3)
    assert "the loss is no better than with the unpenalized terms alone." in page
    assert "vs unpenalized terms" in page
    assert "lower than a constant's" in page_of(pq.fit("y ~ a + b", data), tmp_path, 3)


@pytest.mark.slow
def test_the_report_qualifies_what_passes(data, tmp_path):
    fit = pq.fit("y ~ lin(x*) | tau=0.25, nlam=10", data)
    page = page_of(fit, tmp_path)
    assert "may stand for another that it is correlated with" in page
    assert f"null value, is {fit.scan()['inflation'][0]:.2f} at tau=0.25" in page


def test_a_passing_feature_that_no_split_selects_is_drawn(fit):
    splits = fit.partitions(2)
    splits["frequency"][:] = 0.5
    splits["frequency"].loc[:, ["x1", "x7"]] = 0
    ax = fit.plot.stability(splits, top=4)
    names = [label.get_text() for label in ax.get_yticklabels()]
    plt.close("all")
    assert names[3] == "x1"
    assert "x7" not in names


@pytest.mark.slow
def test_everything_names_the_bootstrap_that_replaced_nid(tmp_path, monkeypatch):
    monkeypatch.setattr("plaqr_formula.core.plan.BOOTSTRAPPED_ROWS", 100)  # nid is the default
    rng = np.random.default_rng(0)
    x = rng.lognormal(size=300)
    y = x + np.abs(3 - x) * rng.normal(size=300)  # the fitted quantiles cross
    with quiet():
        fit = pq.fit("y ~ x | tau=[0.1,0.5]", pd.DataFrame({"x": x, "y": y}))
        assert fit.infer().attrs["method"] == "boot"
        texts = [page_of(fit, tmp_path), repr(fit.summary(True)), repr(pq.table(fit))]
        legend = fit.plot.effects().figure.legends[0].get_texts()[0].get_text()
    plt.close("all")
    assert all("method=boot" in text and "method=nid" not in text for text in texts)
    assert legend.endswith("by boot")


@pytest.mark.slow
def test_the_report_counts_the_copies_that_pass_alone(data, tmp_path):
    copies = {f"x0_{k}": data["x0"] + 0.3 * data[f"x{k}"] for k in range(2, 8)}
    page = page_of(pq.fit("y ~ lin(x*) | nlam=10", data.assign(**copies)), tmp_path)
    assert "Without them, 8 candidates pass" in page


@pytest.mark.slow
def test_the_report_opens_with_the_signals_and_quotes_their_effects(data, tmp_path):
    data = data.assign(twin=data["x0"] + 1e-3 * data["x5"])
    fit = pq.fit("y ~ u + lin(x*, twin) | nlam=10", data)
    page, found = page_of(fit, tmp_path), fit.signals().isel(tau=0).to_dataframe()
    lead, other = found.loc[["x0", "twin"]].sort_values("lead", ascending=False).itertuples()
    effect = f"{lead.estimate:#.3g} [{lead.lower:#.3g}, {lead.upper:#.3g}]"
    claim = (
        f"One of these 2 features, most likely {lead.Index} (probability {lead.probability:.2f}), "
        f"or else {other.Index}. The first one's effect per unit is {effect}."
    )
    assert page.index(claim) < page.index("Allowing for the search")
    quoted = page[page.index("The effects to quote") : page.index("The scan of all")]
    assert (quoted.count(lead.Index), quoted.count(other.Index)) == (1, 0)
    assert "Intercept" in quoted


@pytest.mark.slow
@pytest.mark.parametrize(
    ("right", "words"),
    [
        ("lin(x*, g) | tau=[0.4,0.6], group=true", "At tau=0.4, 0.6, "),
        ("lin(x*) | loss=squared", "Not available. signals()"),
        ("u + lin(x*) | penalty=ridge, lam=0.1", "Intervals are not available"),
        ("lin(x8, x9)", "At tau=0.5, no signal can be named."),
    ],
)
def test_reports_of_other_fits_say_what_they_can(data, tmp_path, right, words):
    with quiet():
        assert words in page_of(pq.fit(f"y ~ {right}", data), tmp_path)


@pytest.mark.slow
def test_a_report_without_the_data_quotes_the_fit_s_own_estimates(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    page = page_of(pq.load(tmp_path / "fit.nc"), tmp_path)
    assert "the fit's own penalized estimates" in page
    assert "needs the training data" in page


@pytest.mark.slow
def test_under_kinship_the_report_marks_what_ignores_it_and_does_not_warn(data, tmp_path):
    pairs = np.kron(np.eye(len(data) // 2), [[1, 0.5], [0.5, 1]])
    fit = pq.fit("y ~ u + s(z) + lin(x*) | tau=[0.4,0.6], nlam=10", data, kinship=pairs)
    fit.report(tmp_path / "r.html", partitions=0, draws=0)
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    for what in ("intervals in this table", "bands and tests", "bands", "bars and p-values"):
        assert f"{what} ignore kinship" in page
    assert "interval, which allows for kinship" in page
