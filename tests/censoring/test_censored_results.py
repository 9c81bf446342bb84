"""What a user sees of a censored fit: counts, unreached taus, warnings, files and plots."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import quiet

import plaqr_formula as pq
from plaqr_formula.cli import main
from plaqr_formula.results import lazy_path

FORMULA = "Surv(log(days), dead) ~ age + stage + lin(genes10, genes40, genes1)"


@pytest.fixture(scope="module")
def data():
    return pq.datasets.survival(200, 40)


@pytest.fixture(scope="module")
def fits(data):
    with quiet():
        return [pq.fit(FORMULA, data, tau=tau, nlam=8) for tau in ([0.2, 0.4, 0.95], [0.2, 0.4])]


def test_the_counts_of_events_are_shown(data, fits):
    events = data["dead"].sum()
    said = f"{events} events, and {200 - events} censored on the right"
    assert said in repr(fits[0])
    assert said in repr(pq.Model(FORMULA, data, tau=0.3))
    assert f"events,{events}," in pq.table(fits[0], errors=None).to_csv()
    assert "200 events, and 0 censored on the left" in repr(
        pq.fit("Surv(days, days > 0, type=left) ~ age", data)
    )


@pytest.mark.parametrize(
    "result",
    [
        lambda fit: fit.coef(),
        lambda fit: fit.predict(),
        lambda fit: fit.residuals(),
        lambda fit: fit.best,
        lambda fit: fit.path,
    ],
)
def test_an_unreached_tau_is_nan_and_the_others_are_as_without_it(fits, result):
    with quiet():
        whole, reached = map(result, fits)
    xr.testing.assert_equal(whole.sel(tau=[0.2, 0.4]), reached)
    lost = whole.sel(tau=0.95)
    assert (lost["coef"] if isinstance(lost, xr.Dataset) else lost).isnull().all()


def test_the_taus_that_were_asked_for_are_kept(data, fits, tmp_path, monkeypatch):
    fits[0].save(tmp_path / "fit.nc", data=True)
    fit = pq.load(tmp_path / "fit.nc")
    assert fit.formula == fits[0].formula == fit.best.attrs["formula"]
    assert "0.95" in fit.formula
    assert "no estimate at tau=0.95" in repr(fit)
    assert fit.selected() == {**fits[1].selected(), 0.95: []}
    assert fit.tidy().groupby("tau")["estimate"].count().to_dict() == {0.2: 6, 0.4: 6, 0.95: 0}
    monkeypatch.setattr(lazy_path, "DENSE_CELLS", 0)
    xr.testing.assert_equal(fit.path["coef"], fits[0].path["coef"])
    with quiet():
        assert fit.update(". ~ age", data=data.assign(dead=True)).coef().notnull().sum() == 6


def test_a_fit_that_runs_away_has_no_estimate():
    data = pq.datasets.survival(60, 40)
    formula = "Surv(days, dead) ~ lin(genes*) | penalty=lasso, lam=0.02"
    with pytest.warns(pq.PlaqrWarning, match="tau=0.5 the fit runs beyond the data"):
        fit = pq.fit(formula, data, tau=[0.1, 0.5])
    assert fit.coef().isnull().all("feature").values.tolist() == [False, True]
    with pytest.raises(pq.PlaqrError, match="runs beyond the data"):
        pq.fit(formula, data, tau=0.5)


def test_a_selected_feature_without_events_is_named(data):
    data = data.assign(carrier=(data.index % 8 == 0) * 1.0)
    data.loc[data["carrier"] == 1, ["days", "dead"]] = 2100, 0
    with pytest.warns(pq.PlaqrWarning, match="the size of the effect of 'carrier' at tau=0.4, as"):
        pq.fit("Surv(log(days), dead) ~ lin(carrier, genes10) | tau=0.4, select=score", data)


@pytest.mark.parametrize(
    ("response", "tau", "where"),
    [
        ("days, dead", 0.4, "past the end of the follow-up"),
        ("-days, dead, type=left", 0.6, "under the detection limit"),
    ],
)
def test_a_saved_fit_warns_of_a_prediction_that_no_data_show(data, response, tau, where, tmp_path):
    pq.fit(f"Surv({response}) ~ genes10", data, tau=tau).save(tmp_path / "fit.nc")
    fit = pq.load(tmp_path / "fit.nc")
    assert abs(fit.predict({"genes10": [8]})) < data["days"].max()
    with pytest.warns(pq.PlaqrWarning, match=f"In 1 row .* {where}.* -?{data['days'].max()}\\."):
        fit.predict({"genes10": [8, 20]})


def test_rows_at_one_limit_are_no_point_mass_and_thin_tails_count_events():
    rng = np.random.default_rng(1)
    x = rng.normal(size=300)
    data = pd.DataFrame({"x": x, "y": np.maximum(x + rng.normal(size=300), 0)})
    fit = pq.fit("Surv(y, y > 0, type=left) ~ x | tau=0.6", data)
    np.testing.assert_array_equal(fit.residuals()["censored"], data["y"] == 0)
    with pytest.warns(pq.PlaqrWarning, match="With 8 events, fewer than 5 lie beyond tau=0.02"):
        pq.fit("Surv(x, x <= end) ~ 1 | tau=0.02", data.assign(end=np.sort(x)[7]))


def test_errors_say_what_the_columns_hold_and_guess_no_event(data):
    start = pd.Timestamp("2020-01-01")
    data = data.assign(start=start, stop=start + pd.to_timedelta(data["days"], "D"))
    data["vital"] = data["dead"].map({1: "Dead", 0: "Alive"})
    for response, message in {
        "days, vital": r'vital == "\.\.\."',
        "days, vital == 'dead'": "no event.* vital holds .*'Dead'",
        "stop - start, dead": r"\(stop - start\).dt.days",
    }.items():
        with pytest.raises(pq.PlaqrError, match=message):
            pq.fit(f"Surv({response}) ~ age", data)
    dated = pq.fit("Surv((stop - start).dt.days, vital == 'Dead') ~ age", data)
    np.testing.assert_array_equal(dated.coef(), pq.fit("Surv(days, dead) ~ age", data).coef())


def test_results_with_an_unreached_tau_can_be_handed_back(data, fits):
    with quiet():
        scan = pq.Model(FORMULA, data, tau=[0.2, 0.95]).scan()
    contrast = fits[0].contrast("age", draws=20)
    for values in (scan["p_value"], contrast["estimate"]):
        assert values.isnull().all(values.dims[1]).sel(tau=[0.2, 0.95]).values.tolist() == [0, 1]
    assert "0.95" not in pq.table(contrast).to_csv()
    assert "0.95" not in [text.get_text() for text in pq.plot_scan(scan).figure.findobj(plt.Text)]
    plt.close("all")


def test_the_fan_marks_censored_points(data, fits):
    ax = fits[0].plot.fan("age", adjust=False, original_scale=True)
    for points, dead in zip(ax.collections, (1, 0), strict=True):
        expected = data.loc[data["dead"] == dead, "days"]
        np.testing.assert_allclose(np.sort(points.get_offsets()[:, 1]), np.sort(expected))
    assert ax.get_ylabel() == "days"
    plt.close("all")


def test_the_command_fits_a_clinical_file_and_predicts_without_a_response(data, tmp_path, capsys):
    clinical, saved, new = (str(tmp_path / name) for name in ("clinical.txt", "fit.nc", "new.csv"))
    status = data["dead"].map({1: "1:DECEASED", 0: "0:LIVING"})
    rows = pd.DataFrame({"OS_MONTHS": data["days"] / 30, "OS_STATUS": status, "AGE": data["age"]})
    with open(clinical, "w") as file:
        file.write(
            "#Id\tMonths\tStatus\tAge\n" * 2 + "#STRING\tNUMBER\tSTRING\tNUMBER\n#1\t1\t1\t1\n"
        )
        rows.rename(index="P{}".format).to_csv(file, sep="\t", index_label="PATIENT_ID")
    pd.DataFrame({"AGE": [70]}).to_csv(new, index=False)
    formula = "Surv(OS_MONTHS, OS_STATUS) ~ AGE | tau=[0.3,0.95]"
    with quiet():
        assert main(["fit", formula, clinical, "--save", saved]) == 0
    assert f"{data['dead'].sum()} events" in capsys.readouterr().out
    assert main(["predict", saved, new]) == 0
    expected = pq.fit("Surv(days / 30, dead) ~ age | tau=0.3", data).predict({"age": [70]}).item()
    header, row = (line.split(",") for line in capsys.readouterr().out.split())
    assert header == ["obs", "tau=0.3", "tau=0.95"]
    assert (float(row[1]), row[2]) == (pytest.approx(expected), "")
