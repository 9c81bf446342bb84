"""A curve of a date is the curve of its days, in whatever form the date comes."""

import numpy as np
import pandas as pd
import pytest

import plaqr_formula as pq
from plaqr_formula.cli import main

RNG, T = np.random.default_rng(0), np.arange(150.0)
DATA = pd.DataFrame({"t": T, "day": pd.date_range("2021-03-01", periods=150), "g": T % 2 > 0})
DATA["x"] = RNG.normal(size=150)
DATA["y"] = np.sin(T / 25) + np.cos(2 * np.pi * T / 7) + RNG.normal(size=150) / 3
FORMS = [
    DATA.day.astype(str),
    DATA.day.dt.as_unit("s"),
    DATA.day.dt.date,
    DATA.day.dt.to_period("D"),
]


@pytest.mark.parametrize("terms", ["s(@) + s(@, period=7)", "s(@, by=C(g), df=4)", "s(@, x)"])
def test_it_equals_the_curve_of_days_in_any_form_and_after_loading(terms, tmp_path):
    expected = pq.fit("y ~ " + terms.replace("@", "t"), DATA).predict()
    fit = pq.fit("y ~ " + terms.replace("@", "day"), DATA.assign(day=FORMS[0]))
    fit.save(tmp_path / "fit.nc")
    loaded = pq.load(tmp_path / "fit.nc")
    for form in FORMS:
        np.testing.assert_allclose(loaded.predict(DATA.assign(day=form)), expected, atol=1e-6)
    assert loaded.smooth("day")["day"].values[0] == np.datetime64("2021-03-01")


def test_points_and_warnings_are_in_dates():
    fit, plain = pq.fit("y ~ s(day)", DATA), pq.fit("y ~ s(t)", DATA)
    found = fit.smooth("day", at=["2021-03-11", pd.Timestamp("2021-03-21 12:00")])
    np.testing.assert_allclose(found.effect, plain.smooth("t", at=[10, 20.5]).effect, atol=1e-8)
    assert found.day.values[1] == np.datetime64("2021-03-21T12")
    with pytest.warns(pq.PlaqrWarning, match=r"1 value of day outside \[2021-03-01, 2021-07-28\]"):
        assert np.isnan(fit.predict({"day": ["2022-01-01", None]})[1])
    for wrong in (lambda: fit.predict({"day": [18700]}), lambda: fit.smooth("day", at=[3])):
        with pytest.raises(pq.PlaqrError, match="must hold dates"):
            wrong()
    with pytest.raises(pq.PlaqrError, match="open to doubt"):
        pq.fit("y ~ s(day)", DATA.assign(day=DATA.day.dt.strftime("%d/%m/%Y")))
    text = fit.update(data=DATA.assign(day=FORMS[0]))
    np.testing.assert_allclose(text.contrast("day").estimate, plain.contrast("t").estimate, 1e-4)


def test_a_zone_changes_no_prediction_and_cannot_be_dropped():
    hours = pd.Series(pd.date_range("2021-06-01", periods=150, freq="h", tz="Asia/Tokyo"))
    data = DATA.assign(day=hours, t=T / 24)
    fit = pq.fit("y ~ s(day, period=1)", data)
    moved = fit.predict(data.assign(day=hours.dt.tz_convert("America/Lima")))
    np.testing.assert_allclose(moved, pq.fit("y ~ s(t, period=1)", data).predict(), atol=1e-6)
    assert fit.smooth("day", at="2021-06-01 07:00").day == np.datetime64("2021-06-01T07")
    with pytest.raises(pq.PlaqrError, match="had the time zone Asia/Tokyo in the fit"):
        fit.predict(data.assign(day=hours.dt.tz_localize(None)))


def test_gaps_in_a_date_are_never_filled():
    with pytest.warns(pq.PlaqrWarning, match="dropped 1 of 150 rows"):
        pq.fit("y ~ x + s(day) | na=impute", DATA.assign(day=DATA.day[1:]))


def test_plots_have_dates_on_their_axes():
    dates = pytest.importorskip("matplotlib.dates")
    fit = pq.fit("y ~ x + s(day, by=C(g), df=4)", DATA.assign(day=FORMS[0]))
    for ax in (fit.plot.smooth(level=None), fit.plot.fan("day"), fit.plot.check("day")):
        assert isinstance(ax.xaxis.get_major_formatter(), dates.ConciseDateFormatter)
        assert dates.num2date(np.mean(ax.get_xlim())).strftime("%Y-%m") == "2021-05"
    assert "day=2021-04-01" in fit.plot.fan("x", at={"day": "2021-04-01"}).get_title()


def test_the_command_reads_dates_from_text(tmp_path):
    data, saved, out = (str(tmp_path / name) for name in ("d.csv", "fit.nc", "out.csv"))
    DATA.to_csv(data, index=False)
    assert not main(["fit", "y ~ s(day) | time=day", data, "--save", saved])
    assert not main(["predict", saved, data, "-o", out])
    expected = pq.fit("y ~ s(t)", DATA, time="t").predict()[:, 0]
    np.testing.assert_allclose(pd.read_csv(out).iloc[:, -1], expected, atol=1e-5)
