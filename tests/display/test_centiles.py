"""Centile charts, surfaces and the intercepts of levels, read back from the axes."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import plaqr_formula as pq


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def children():
    """Simulated. The girls are followed to 12, and the boys to 18."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"sex": ["F", "M"] * 150, "u": rng.normal(size=300)})
    data["age"] = rng.uniform(2, np.where(data["sex"] == "F", 12, 18))
    data["clinic"] = rng.choice(list("abcdef"), 300)
    height = 60 + 25 * np.sqrt(data["age"]) + 8 * (data["sex"] == "M") + 3 * data["u"]
    return data.assign(h=height + 4 * (data["clinic"] == "a") + rng.normal(0, 3, 300))


@pytest.fixture(scope="module")
def chart(children):
    return pq.fit("h ~ u + re(clinic) + s(age, by=sex, smooth=true) | tau=[0.1,0.9]", children)


@pytest.mark.parametrize("by", ["sex", None])
def test_each_level_has_a_labelled_panel_of_its_own_rows(children, chart, by):
    axes = chart.plot.fan("age", by=by, at={"u": 1.0}, adjust=False).figure.axes
    assert [ax.get_title() for ax in axes] == [f"sex={s}, u=1, re(clinic)=0" for s in "FM"]
    for ax, (sex, own) in zip(axes, children.groupby("sex"), strict=True):
        assert_allclose(np.sort(ax.collections[0].get_offsets()[:, 1]), np.sort(own["h"]))
        age, upper = ax.get_lines()[1].get_data()
        assert_allclose(age[[0, -1]], own["age"].agg(["min", "max"]))
        new = pd.DataFrame({"age": age, "sex": sex, "u": 1.0, "clinic": "new"})
        assert_allclose(upper, chart.predict(new).sel(tau=0.9))


@pytest.mark.parametrize("at", [{"sex": "F"}, None])
def test_one_panel_names_its_level_and_shows_only_its_rows(children, chart, at):
    ax = chart.plot.fan("age", at=at, ax=plt.subplots()[1])
    assert ax.get_title().startswith("sex=F, u=")
    assert len(ax.collections[0].get_offsets()) == 150
    assert ax.get_lines()[0].get_xdata().max() < 12


def test_a_level_s_curve_is_not_drawn_past_its_data(chart):
    girls, boys = chart.plot.smooth("age", level=None).get_lines()[:2]
    ends = [line.get_xdata()[~np.isnan(line.get_ydata())].max() for line in (girls, boys)]
    assert 11.5 < ends[0] < 12 < 17.5 < ends[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"by": "Sex"}, "no column 'Sex'"),
        ({"by": "u"}, "at most 12"),
        ({"at": {"sex": "X"}}, "No row has sex='X'"),
        ({"at": {"u": "high"}}, "one value of that column's kind"),
        ({"at": {"h": 1}}, "does not use"),
        ({"at": {"age": 3}}, "different columns"),
        ({"at": ["F"]}, "a dict"),
        ({"by": "sex", "ax": True}, "a panel for each level"),
    ],
)
def test_a_chart_that_cannot_be_drawn_says_why(chart, arguments, message):
    with pytest.raises(pq.PlaqrError, match=message):
        chart.plot.fan("age", **arguments)


def test_intercepts_are_drawn_in_order_with_their_names(chart):
    ax = chart.plot.smooth("clinic", level=None)
    effect = chart.smooth("clinic")["effect"]
    names = [label.get_text() for label in ax.get_xticklabels()]
    assert names[-1] == "a"
    assert_allclose(ax.collections[0].get_offsets()[:, 1], effect.sel(tau=0.1, clinic=names))


def test_a_surface_has_a_panel_for_each_tau_and_level(children, tmp_path):
    fit = pq.fit("h ~ s(age, u, by=sex, df=3) | tau=[0.25,0.75]", children)
    *panels, bar = fit.plot.surface().figure.axes
    assert [ax.get_title()[4] + ax.get_title()[-4:] for ax in panels] == [
        "F0.25", "F0.75", "M0.25", "M0.75",
    ]  # fmt: skip
    assert bar.get_ylabel() == "effect on h"
    filled = np.vstack([path.vertices for path in panels[0].collections[0].get_paths()])
    assert filled[:, 0].max() < 14  # blank where there are no girls
    flipped = fit.plot.surface("u", "age", tau=0.75)
    assert (len(flipped.figure.axes), flipped.get_xlabel()) == (3, "u")
    assert flipped.get_xlim()[1] < 5
    for arguments, message in (({"tau": 0.5}, "not fitted"), ({"x": "h"}, "No surface is of")):
        with pytest.raises(pq.PlaqrError, match=message):
            fit.plot.surface(**arguments)
    with pytest.raises(pq.PlaqrError, match="has no surface"):
        pq.fit("h ~ u", children).plot.surface()


@pytest.mark.slow
def test_the_report_shows_every_kind_of_curve(children, tmp_path):
    data = children.assign(
        v=np.arange(300) / 300, h=lambda d: d["h"] + 9 * np.sin(np.arange(300) / 15)
    )
    fit = pq.fit("h ~ sex + re(clinic) + s(age, u, df=3) + s(v)", data)
    fit.report(tmp_path / "r.html", partitions=0, draws=0)
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    for text in (
        'alt="re(clinic)"',
        'alt="s(age, u) at tau=0.5"',
        "Made flexible: s(v)",
        "edf of s(v)",
    ):
        assert text in page


def test_lines_are_labelled_with_their_centiles_which_keep_apart(children):
    taus = [0.02, 0.03, 0.11, 0.5, 0.51, 0.52, 0.975]
    ax = pq.fit("h ~ s(age)", children, tau=taus, noncrossing=True).plot.fan("age")
    labels = ["2nd", "3rd", "11th", "50th", "51st", "52nd", "97.5th"]
    assert [text.get_text() for text in ax.texts] == labels
    assert np.diff([text.xy[1] for text in ax.texts]).min() > 0.04 * np.ptp(ax.get_ylim())


@pytest.mark.parametrize(("name", "undo"), [("log", np.exp), ("np.log10", lambda v: 10**v)])
def test_a_log_response_is_drawn_on_its_own_scale_with_bands(children, name, undo):
    data = children.rename(columns={"h": "h (cm)"})
    fit = pq.fit(f"{name}(`h (cm)`) ~ s(age, shape=increasing) | tau=[0.2,0.8]", data)
    ax = fit.plot.fan("age", level=0.9, original_scale=True)
    assert ax.get_ylabel() == "h (cm)"
    assert_allclose(np.sort(ax.collections[0].get_offsets()[:, 1]), np.sort(children["h"]))
    age, line = ax.get_lines()[1].get_data()
    found = undo(fit.confidence(pd.DataFrame({"age": age}), 0.9).sel(tau=0.8))
    assert_allclose(line, found["estimate"])
    band = ax.collections[2].get_paths()[0].vertices[:, 1]
    assert_allclose([band.min(), band.max()], [found["lower"].min(), found["upper"].max()])


@pytest.mark.parametrize(
    "model", ["h ~ age", "log(h) - log(age) ~ age", "log(h) ~ age | loss=squared"]
)
def test_there_is_no_original_scale_without_a_transform_to_undo(children, model):
    with pytest.raises(pq.PlaqrError, match="original_scale needs"):
        pq.fit(model, children).plot.fan("age", original_scale=True)
