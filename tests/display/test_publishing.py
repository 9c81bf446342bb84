"""What the report claims, the plot of effects, and tables for a paper."""

import io
import re
import shutil
import subprocess

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from conftest import make_data, quiet

import plaqr_formula as pq
from plaqr_formula.results.effects import holm

THREE = "tau=[0.1,0.5,0.9]"


@pytest.fixture(autouse=True)
def closing():
    yield
    plt.close("all")


def sentences(fit, path, **effort):
    with quiet():
        fit.report(path / "r.html", **{"partitions": 0, "draws": 0, **effort})
    page = (path / "r.html").read_text(encoding="utf-8")
    assert "Only at" not in page
    return [re.sub("<[^>]*>", "", own) for own in re.findall("<li>(.*?)</li>", page)]


@pytest.mark.slow
def test_the_report_claims_a_change_only_where_there_is_one(tmp_path, unrendered):
    rng = np.random.default_rng(1)
    x = rng.uniform(size=(500, 30))
    data = {"x": x, "y": 3 * x[:, 0] + 0.62 * x[:, 1] + (0.2 + 2 * x[:, 2]) * rng.normal(size=500)}
    fit = pq.fit(f"y ~ lin(x) | {THREE}, nlam=30", data)
    assert len({"x[1]" in names for names in fit.selected().values()}) == 2
    passing, *_, change, _ = sentences(fit, tmp_path)
    assert all(f"x[{j}]" in passing for j in range(3))
    assert change.startswith("The effect changes with the quantile for: x[2]. That is at 5%, adj")


@pytest.mark.slow
def test_the_report_says_when_nothing_is_found_or_the_model_is_wrong(tmp_path, unrendered):
    data = make_data(300).assign(noise=np.random.default_rng(5).normal(size=300))
    with quiet():
        nothing = sentences(
            pq.fit(f"noise ~ lin(x*) | {THREE}, nlam=10", data), tmp_path, partitions=3
        )
    assert nothing[0] == "No feature is selected."
    assert "no better than a constant&#39;s at tau = 0.1, 0.5, 0.9." in nothing[1]
    effects, misfit = sentences(pq.fit("y ~ x0 + x1 + u + g + z", data), tmp_path)
    assert effects.endswith("tests): x0, x1, g, z.")
    assert "does not fit along: z" in misfit


def test_a_slow_report_says_so_early(data, tmp_path, unrendered, monkeypatch, capsys):
    fit = pq.fit("y ~ x0", data)
    fit.report(tmp_path / "r.html")
    assert "20 random splits" in (tmp_path / "r.html").read_text(encoding="utf-8")
    assert not capsys.readouterr().err
    monkeypatch.setattr("plaqr_formula.display.report._PATIENCE", 0)
    fit.report(tmp_path / "r.html", partitions=2)
    assert re.search(r"take about \d+ s.*partitions=0", capsys.readouterr().err)


def test_holm_is_that_of_r():
    found = holm(np.array([0.01, np.nan, 0.04, 0.03, 0.5]))
    np.testing.assert_allclose(found, [0.04, np.nan, 0.09, 0.09, 0.5])


def test_a_factor_is_one_line_of_the_structure(data):
    fit = pq.fit("y ~ auto(x0, x1, z, g)", data)
    assert fit.structure()["variable"].values.tolist() == ["x0", "x1", "z", "g"]
    assert fit.structure().sel(variable="g").item() == "linear"


def test_effects_are_debiased_beside_least_squares(data):
    fit = pq.fit("y ~ g + lin(x*) | tau=[0.25,0.5,0.75], nlam=20", data)
    axes = fit.plot.effects(["x5", "g"]).figure.axes
    assert [ax.get_title() for ax in axes] == ["x5", "g[T.b]", "g[T.c]"]
    expected = fit.infer("debiased", features="x5", draws=20)["estimate"]
    np.testing.assert_allclose(axes[0].lines[0].get_ydata(), expected[:, 0])
    plain = pq.fit("y ~ x0 + x1 | tau=[0.25,0.75], weights=w", data)
    ax = plain.plot.effects("x1", ax=plt.subplots()[1], method="ker")
    mean = plain.update(loss="squared").infer().sel(feature="x1")
    lines = [line.get_ydata()[0] for line in ax.lines if line.get_linestyle() in ("--", ":")]
    np.testing.assert_allclose(lines, [mean[k].item() for k in ("estimate", "lower", "upper")])
    ordered = plain.update(noncrossing=True)
    np.testing.assert_allclose(ordered.plot.effects().lines[0].get_ydata(), ordered.coef()[:, 1])
    with pytest.raises(pq.PlaqrError, match="Refit with several"):
        plain.update(tau=0.5).plot.effects()


@pytest.mark.parametrize(
    ("model", "panels"),
    [
        ("1", 1),
        ("x0 + s(z)", 2),
        ("lin(x*) + s(z, shape=concave) | nlam=5", 3),
        ("lin(x*) | penalty=ridge, nlam=5", 2),
    ],
)
def test_the_overview(data, model, panels):
    with quiet():
        assert len(pq.fit(f"y ~ {model}", data).plot().figure.axes) == panels


def test_a_table_of_several_fits(data):
    one = pq.fit("y ~ x0 + g | tau=[0.25,0.75], cluster=id", data.assign(id=data.index // 4))
    two = pq.fit("y ~ x0 + x1", data)
    table = pq.table({"=short": one, "long": two}, method="ker")
    found = pd.read_csv(io.StringIO(table.to_csv()), index_col=0)
    assert list(found.index) == [
        "Intercept",
        "x0",
        "g[T.b]",
        "g[T.c]",
        "x1",
        "n",
        "clusters",
        "pseudo-R1",
    ]
    column = found["'=short, τ = 0.75 se"]
    np.testing.assert_allclose(column[:4], one.infer("ker")["se"].sel(tau=0.75))
    assert found.loc["n", "long, τ = 0.5"] == 120
    constant = np.abs(data["y"] - data["y"].median()).mean() / 2
    assert found.loc["pseudo-R1", "long, τ = 0.5"] == round(
        1 - two.best["loss"].item() / constant, 3
    )
    own = two.infer("ker", 0.9).sel(feature="x1", tau=0.5)
    text = pq.table(two, digits=2, errors="interval", features="x1", method="ker", level=0.9)
    assert f"[{own['lower']:.2f}, {own['upper']:.2f}]" in repr(text)
    assert f"| {two.coef()[0, 1]:.1f} |" in pq.table(two, errors=None).to_markdown(digits=1)
    assert f"| {two.coef()[0, 1]:.5f} |" in two.summary().to_markdown(digits=5)
    for mistake in ({"errors": "sd"}, {"features": "x9"}, {"digits": -1}):
        with pytest.raises(pq.PlaqrError):
            pq.table(two, **mistake)


def test_latex_needs_no_package(data, tmp_path):
    names = {"x0": "TGF-β₁ (µg/m²) ≥ 5%", "x1": "[Δ]_größe ά & Ω"}
    fit = pq.fit(f"y ~ `{names['x0']}` + `{names['x1']}`", data.rename(columns=names))
    text = pq.table({"β": fit, "b": fit}, method="ker").to_latex() + fit.summary().to_latex()
    assert r"TGF-$\beta$$_1$ ($\mu$g/m$^2$) $\geq$ 5\%" in text
    assert set(re.findall(r"[^\0-\x7f]", text)) == set("öß")
    if shutil.which("pdflatex"):
        page = rf"\documentclass{{article}}\begin{{document}}{text}\end{{document}}"
        (tmp_path / "t.tex").write_text(page, encoding="utf-8")
        subprocess.run(
            ["pdflatex", "-halt-on-error", "t.tex"],
            cwd=tmp_path,
            check=True,
            stdin=subprocess.DEVNULL,
        )
