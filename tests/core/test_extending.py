"""A penalty or a selection rule is one entry of a table, and each thing has one home."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from oracles import lasso_lp

import plaqr_formula as pq
from plaqr_formula.core.columns import DenseColumns
from plaqr_formula.core.penalties import PENALTIES, PenaltyKind
from plaqr_formula.core.rules import RULES, Rule
from plaqr_formula.estimation.evidence.steps import STEPS

XS = [f"x{j}" for j in range(12)]
SOURCES = {path: path.read_text("utf-8") for path in Path(pq.__file__).parent.rglob("*.py")}


@pytest.fixture
def toys(monkeypatch):
    logarithmic = PenaltyKind(
        value=lambda t, lam, a: lam * a * np.log1p(t / a),
        slope=lambda t, lam, a: lam * a / (a + t),
        default_a=0.5,
    )
    monkeypatch.setitem(PENALTIES, "log", logarithmic)
    monkeypatch.setitem(RULES, "hq", Rule(lambda loss, n, p: 4 * np.log(np.log(n))))


def test_a_toy_penalty_reaches_its_own_fixed_point(data, toys, backend):
    formula = "y ~ lin(x*) | penalty=log, a=0.3, lam=0.1, tau=0.3, standardize=false"
    best = pq.fit(formula, data, backend=backend).best.isel(tau=0)
    size = np.abs(best["coef"].sel(feature=XS).to_numpy())
    costs = 0.1 * 0.3 / (0.3 + size)
    optimum, _ = lasso_lp(np.c_[np.ones(120), data[XS]], data["y"], 0.3, np.append(0, costs))
    assert best["loss"].item() + costs @ size == pytest.approx(optimum, rel=1e-8)
    assert best["objective"] == pytest.approx(best["loss"] + (0.03 * np.log1p(size / 0.3)).sum())


def test_a_toy_rule_chooses_by_its_own_criterion(data, toys, tmp_path):
    fit = pq.fit("y ~ lin(x*) + s(z) | penalty=log, select=hq, nlam=20", data)
    path = fit.path.isel(tau=0)
    expected = np.log(120 * path["loss"]) + path["df"] * 4 * np.log(np.log(120)) / 240
    np.testing.assert_allclose(path["criterion"], expected)
    assert fit.best["criterion"].item() == pytest.approx(expected.min().item())
    assert {"x0", "x1"} <= set(fit.selected()[0.5])
    assert "log (a=0.5), lambda chosen by hq" in repr(fit)
    fit.save(tmp_path / "fit.nc")
    assert repr(pq.load(tmp_path / "fit.nc")) == repr(fit)


def test_a_toy_step_revises_the_choice_of_a_rule(data, monkeypatch):
    def one_sparser(fit):
        path = replace(fit.path, chosen=fit.path.chosen - 1)
        return replace(fit, path=path).noting("One sparser.")

    monkeypatch.setitem(STEPS, "one_sparser", one_sparser)
    monkeypatch.setitem(RULES, "shy", replace(RULES["bic"], steps=("one_sparser",)))
    with pytest.warns(pq.PlaqrWarning, match="One sparser"):
        shy = pq.fit("y ~ lin(x*) | select=shy, nlam=20", data)
    lams, plain = shy.path["lam"].to_numpy(), shy.update(select="bic").best["lam"].item()
    assert shy.best["lam"].item() == lams[lams > plain].min()


@pytest.mark.parametrize("option", ["penalty=log", "select=hq"])
def test_a_name_without_an_entry_cannot_run(data, option):
    with pytest.raises(pq.PlaqrError, match="must be one of"):
        pq.fit(f"y ~ lin(x*) | {option}", data)


def test_few_files_know_of_least_squares():
    pattern = re.compile(r'SquaredLoss|"squared"|\.squared|loss=squared')
    knowing = {path.name for path, text in SOURCES.items() if pattern.search(text)}
    assert knowing == {"losses.py", "active_set.py", "statement.py"}


def test_no_two_modules_or_classes_share_a_name():
    modules = [path.name for path in SOURCES if path.name != "__init__.py"]
    classes = [
        name for text in SOURCES.values() for name in re.findall(r"^class (\w+)", text, re.M)
    ]
    assert len(set(modules)) == len(modules)
    assert len(set(classes)) == len(classes)


@pytest.mark.parametrize("intercept", [True, False])
def test_columns_are_standardized_without_writing_to_the_data(intercept):
    rng = np.random.default_rng(0)
    raw, w = np.c_[np.ones(40), rng.normal(5, 3, (40, 6))], rng.dirichlet(np.ones(40))
    raw.flags.writeable = False
    columns = DenseColumns.standardized([raw[:, :3], raw[:, 3:]], w, intercept=intercept)
    mean = w @ raw[:, 1:]
    spread = np.sqrt(w @ (raw[:, 1:] - mean) ** 2)
    expected = np.c_[raw[:, 0], (raw[:, 1:] - (mean if intercept else 0)) / spread]
    duals, coef, some = rng.normal(size=(2, 40)), np.eye(7)[[2, 5]], np.array([4, 1])
    np.testing.assert_allclose(columns.take(some, some), expected[np.ix_(some, some)])
    np.testing.assert_allclose(columns.subset(some).take(), expected[:, some])
    np.testing.assert_allclose(columns.products(duals), duals @ expected)
    np.testing.assert_allclose(columns.combine(coef), coef @ expected.T)


def test_the_saved_names_are_those_of_the_format(fit, tmp_path):
    """To change these, raise the format version and migrate the older files."""
    fit.save(tmp_path / "fit.nc", data=True)
    model = dict(json.loads(xr.load_dataset(tmp_path / "fit.nc").attrs["model"])["dict"])
    assert " ".join(sorted(model)) == (
        "aliased at_dense_end automatic baseline blend block checksums crossing curves emptied "
        "event features formula group_names inputs kept last_seen left_out linear listed medians "
        "misplaced n_censored n_clusters n_given n_used noise_scale "
        "notes null_loss options origin origins penalized per_feature plan process restricted rows "
        "sd smoothing spread_columns table unconfirmed unreached unsteady versions"
    )
    assert " ".join(sorted(dict(model["linear"]["dict"]))) == (
        "codings dates levels numeric plain_python probe transforms"
    )
    assert " ".join(sorted(dict(model["curves"][0]["dict"]))) == (
        "basis by by_source dates is_adaptable is_corrected is_held kind levels ranges roughness "
        "shape source transform variable"
    )
