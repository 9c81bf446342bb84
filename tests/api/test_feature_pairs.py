"""Every feature of a model against everything that is done with a fit."""

import numpy as np
import pytest
import xarray as xr
from conftest import make_data
from scipy import stats

import plaqr_formula as pq

pytestmark = pytest.mark.filterwarnings("ignore::plaqr_formula.PlaqrWarning")

TAUS = "tau=[0.3,0.7]"
MODELS = {
    "weights": f"lin(x*) + s(z) | {TAUS}, weights=w",
    "group": f"lin(x*) + s(z) | {TAUS}, group=true",
    "group l2": f"lin(x*) | {TAUS}, group=l2, penalty=lasso",
    "enet": f"lin(x*) | {TAUS}, penalty=enet",
    "factors": f"C(w) + lin(x*, g) + s(z, by=u) | {TAUS}, penalty=alasso",
    "screening": f"lin(x*, g, screen=3) + s(z, df=auto) | {TAUS}",
    "dropped rows": f"lin(x*, gap) + s(z, knots=[0.02, 0.5]) | {TAUS}",
    "medians": f"lin(x*, gap, np.exp(gap)) | {TAUS}, na=median",
    "dropped columns": f"lin(x*, gap) | {TAUS}, na=drop_columns",
    "auto": f"auto(x*, z, g, screen=5) | {TAUS}, group=true",
    "noncrossing": f"lin(x*, screen=3) + s(z, by=g) | {TAUS}, noncrossing=true, weights=w",
    "shape": f"lin(x*) + s(z, shape=concave, df=auto) | {TAUS}",
    "squared": "auto(x*, z, screen=4) + g | loss=squared, weights=w",
    "squared shape": "lin(x*) + s(z, shape=concave) | loss=squared, penalty=lasso",
}


@pytest.fixture(scope="module")
def data():
    data = make_data(90, 4)
    return data.assign(gap=data["u"].mask(data.index == 5) ** 2)


@pytest.fixture(scope="module", params=MODELS)
def fit(request, data):
    return pq.fit(f"y ~ {MODELS[request.param]}, nlam=5, select=bic", data)


def test_cross_validation_and_update(fit):
    again = fit.update(select="cv", folds=2)
    assert np.isfinite(again.best["criterion"]).all()
    assert all("x0" in names for names in again.selected().values())


def test_prediction_gives_the_reported_loss(fit, data):
    xr.testing.assert_identical(fit.predict(data), fit.predict())
    residual = fit.residuals()
    w = data["w"][residual["obs"]] if "weights" in fit.formula else None
    each = (
        residual**2 / 2
        if "squared" in fit.formula
        else residual * (residual["tau"] - (residual < 0))
    )
    np.testing.assert_allclose(np.average(each, 0, w), fit.best["loss"], rtol=1e-8)


@pytest.mark.parametrize("method", [None, "split"])
def test_inference(fit, method):
    found = fit.infer(method, draws=40).sel(feature="x0")
    assert (np.abs(found["estimate"] - 2) < 4 * found["se"]).all()
    assert (found["lower"] > 0).all()  # A huge standard error would pass the line above.


def fresh_rows(n, seed):
    rows = make_data(n, 4, seed)
    return rows.assign(gap=rows["u"] ** 2)


def count_covered(band, rows):
    return int(((band["lower"] <= rows["y"]) & (rows["y"] <= band["upper"])).sum())


def test_prediction_intervals(fit, data):
    if "squared" in fit.formula:
        with pytest.raises(pq.PlaqrError, match="loss=squared"):
            fit.predict_interval(data)
        return
    assert count_covered(fit.predict_interval(data), data) > 0.6 * len(data)
    new = fresh_rows(4000, seed=1)
    for calibration in (None, fresh_rows(3999, seed=2)):
        band = fit.predict_interval(new, level=0.8, calibration=calibration)
        # The margin is the k-th least of m scores, so the share of the population that it covers
        # is Beta(k, m + 1 - k), and the count of new rows is beta-binomial. With the calibration
        # rows given, these bounds are 0.77 and 0.83.
        m = band.attrs["calibration_rows"]
        k = np.ceil(0.8 * (m + 1))
        least, most = stats.betabinom.interval(0.999, len(new), k, m + 1 - k)
        assert least <= count_covered(band, new) <= most
        # A band that ignored the model could cover as well, but would be wider.
        assert (band["upper"] - band["lower"]).median() < 0.7 * np.ptp(
            new["y"].quantile([0.1, 0.9])
        )


@pytest.mark.slow
def test_saving_and_the_report(fit, data, tmp_path):
    fit.save(tmp_path / "fit.nc", data=True)
    loaded = pq.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.path, fit.path)
    xr.testing.assert_identical(loaded.predict(data), fit.predict())
    loaded.report(tmp_path / "r.html", partitions=2, draws=2)
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "held-out loss" in page
    assert ("Responses simulated" in page) != ("squared" in fit.formula)


def test_scans_score_clusters_and_checks(fit, data):
    again = fit.update(select="score", cluster=data.index // 2)
    assert all("x0" in names for names in again.selected().values())
    for found in (fit.scan(), again.scan()):
        assert (found["p_adjusted"].sel(feature="x0") < 0.05).all()
        assert found["p_adjusted"].sel(feature="x3").max() > 0.05
    if "squared" not in fit.formula:
        assert again.check()["p_value"].notnull().all()
    found = again.infer("debiased", features="x0", draws=30)
    assert (np.abs(found["estimate"] - 2) < 4 * found["se"]).all()
    assert (again.test_terms(draws=60)["p_value"].sel(term="x0") < 0.01).all()
