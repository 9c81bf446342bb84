"""The option time=: what it reads, and that it goes wherever the other options go."""

import numpy as np
import pandas as pd
import pytest

import plaqr_formula as pq
from plaqr_formula.api.fit import unwrap
from plaqr_formula.sklearn import PlaqrRegressor

RNG = np.random.default_rng(0)
PLACES = RNG.permutation(np.repeat(np.arange(20), 2))
DAYS = pd.Series(pd.Timestamp("2020-03-20") + pd.to_timedelta(PLACES**2, "D"))
DATA = pd.DataFrame({"y": RNG.normal(size=40), "x": RNG.normal(size=40)})
FORMS = {
    "numbers": PLACES**2 / 7 - 3,
    "dates": DAYS,
    "seconds": DAYS.dt.as_unit("s"),
    "zoned": DAYS.dt.tz_localize("Europe/Paris"),
    "objects": DAYS.dt.date,
    "periods": DAYS.dt.to_period("D"),
    "durations": DAYS - DAYS[0],
    "text": DAYS.astype(str),
    "zoned text": DAYS.dt.tz_localize("Europe/Paris").astype(str),
    "factor of text": DAYS.astype(str).astype("category"),
    "old quarters": [f"{1500 + place // 4}Q{place % 4 + 1}" for place in PLACES],
}


def times_of(fit):
    record = unwrap(fit, "fit")
    return record.times(record.training.rows).tolist()


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_time_gives_the_same_places_also_after_loading(form, tmp_path):
    fit = pq.fit("y ~ . | time=day", DATA.assign(day=FORMS[form]))
    assert fit.coef().feature.values.tolist() == ["Intercept", "x"]
    for each in (fit, pq.fit("y ~ x", DATA, time=FORMS[form])):
        each.save(tmp_path / "fit.nc", data=True)
        assert times_of(each) == times_of(pq.load(tmp_path / "fit.nc")) == PLACES.tolist()


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (DAYS.dt.strftime("%d/%m/%Y"), "open to doubt"),
        (["2020-01-01", "soon"] * 20, "'soon', which is not a date"),
        (["2020-01-01", "2020-13-45"] * 20, "not a date"),
        (["2020-01-01", "2020-01-02T00:00Z"] * 20, "time zone"),
        (["May", "June"] * 20, "numbers or dates"),
        ([3] * 40, "one value"),
    ],
)
def test_a_time_that_gives_no_certain_order_is_refused(values, message):
    with pytest.raises(pq.PlaqrError, match=message):
        pq.fit("y ~ x | time=day", DATA.assign(day=values))


def test_gaps_letter_case_update_and_the_regressor():
    data = DATA.assign(day=DAYS)
    with pytest.warns(pq.PlaqrWarning, match=r"dropped 2 of 40 rows \(missing in 'time'\)"):
        assert max(times_of(pq.fit("y ~ x | time=day", DATA.assign(day=DAYS[PLACES > 0])))) == 18
    with pytest.warns(pq.PlaqrWarning, match="differs only in case"):
        assert times_of(pq.fit("y ~ x | time=Day", data)) == PLACES.tolist()
    assert times_of(pq.fit("y ~ x", data).update(time="day")) == PLACES.tolist()
    model = PlaqrRegressor(".", options={"time": "day"}).fit(data[["x", "day"]], data.y)
    assert times_of(model.fit_) == PLACES.tolist()
    assert model.coef_[1] == 0
