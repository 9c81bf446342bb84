"""The numbers that each plot draws, against the results that it claims to show."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from conftest import make_data, quiet
from matplotlib.collections import LineCollection, PathCollection, PolyCollection
from matplotlib.colors import to_rgba
from numpy.testing import assert_allclose, assert_array_equal

import plaqr_formula as pq

TAUS = [0.2, 0.5, 0.8]
WHITE = (1, 1, 1, 1)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def data():
    """No SD is near 1, and x2 moves the upper quantiles but not the lowest."""
    data = make_data(201, 6)
    rng = np.random.default_rng(2)
    data["x2"] = rng.uniform(0, 2, len(data))
    data["y"] += 2 * data["x2"] * (rng.normal(size=len(data)) + 0.84)
    return data.assign(x0=10 * data["x0"], x1=data["x1"] / 5, u=3 * data["u"])


@pytest.fixture(scope="module")
def fit(data):
    fit = pq.fit("y ~ u + lin(x*) + s(z)", data, tau=TAUS, nlam=12)
    assert ["x2" in names for names in fit.selected().values()] == [False, True, True]
    return fit


def drawn(ax, kind):
    return [collection for collection in ax.collections if isinstance(collection, kind)]


def texts(labels):
    return [label.get_text() for label in labels]


def legend_colours(ax):
    """Return the colour by which the legend tells a reader to find each tau."""
    legend = ax.get_legend()
    pairs = zip(texts(legend.get_texts()), legend.get_lines(), strict=True)
    return {float(text): to_rgba(line.get_color()) for text, line in pairs if "=" not in text}


def lines_of(ax, tau, style="-"):
    colour = legend_colours(ax)[tau]
    own = [line for line in ax.get_lines() if to_rgba(line.get_color()) == colour]
    return [line for line in own if line.get_linestyle() == style]


def of_tau(ax, kind, tau):
    """Return the one collection of a kind that has a tau's colour, whatever its opacity."""
    paint = "get_facecolor" if kind is PolyCollection else "get_edgecolor"
    rgb = legend_colours(ax)[tau][:3]
    (own,) = (each for each in drawn(ax, kind) if tuple(getattr(each, paint)()[0, :3]) == rgb)
    return own


def assert_band(band, x, lower, upper):
    outline = pd.DataFrame(np.vstack([path.vertices for path in band.get_paths()]))
    found = outline.groupby(0)[1].agg(["min", "max"]).reset_index().to_numpy()
    expected = np.column_stack([x, lower, upper])
    expected = expected[~np.isnan(expected).any(axis=1)]
    assert len(expected)
    assert_allclose(found, expected[np.argsort(expected[:, 0])])


def segments(collection):
    """Return the (segment, end, axis) coordinates of intervals, NaN for one that is not drawn."""
    blank = np.full((2, 2), np.nan)
    return np.array([ends if len(ends) == 2 else blank for ends in collection.get_segments()])


def hollow(points):
    return [tuple(colour) == WHITE for colour in points.get_facecolor()]


def assert_path(ax, fit, data, tau):
    path = fit.path["coef"].sel(tau=tau).dropna("lam").to_pandas().filter(like="x")
    path = path.loc[:, (path != 0).any()] * data.std(ddof=0, numeric_only=True)
    path = path.dropna(axis=1)
    lines = lines_of(ax, tau)
    assert len(lines) == len(path.columns)
    for name in path:
        (line,) = (line for line in lines if np.allclose(line.get_ydata(), path[name]))
        assert_array_equal(line.get_xdata(), path.index)
        assert (line.get_linewidth() > 1) == (name in fit.selected()[tau])
    (chosen,) = lines_of(ax, tau, "--")
    assert_array_equal(chosen.get_xdata(), fit.best["lam"].sel(tau=tau).item())


def test_the_path_is_each_coefficient_per_sd(fit, data):
    ax = fit.plot.path()
    assert list(legend_colours(ax)) == TAUS
    for tau in TAUS:
        assert_path(ax, fit, data, tau)
    assert ax.get_xscale() == "log"
    assert ax.xaxis_inverted()
    assert "x0" in texts(ax.texts)
    for label in ax.texts:
        name = label.get_text()
        own = fit.coef().sel(feature=name) * data[name].std(ddof=0)
        largest = own[np.abs(own.to_numpy()).argmax()]
        assert_allclose(label.xy, [largest["lam"], largest])


def test_the_path_of_one_tau_leaves_out_the_others(fit, data):
    ax = fit.plot.path(0.8)
    assert_path(ax, fit, data, 0.8)
    assert not lines_of(ax, 0.2) + lines_of(ax, 0.5)


@pytest.mark.parametrize("lam", [0.01, 0.02, 0.1])
def test_one_lambda_gets_an_axis_around_it(data, lam):
    fit = pq.fit("y ~ lin(x*)", data, lam=lam)
    with warnings.catch_warnings(action="error", category=UserWarning):
        for ax in (fit.plot.path(), fit.plot.criterion()):
            ax.figure.canvas.draw()
            left, right = ax.get_xlim()
            assert left > 1.1 * lam > 0.9 * lam > right
    assert_path(fit.plot.path(), fit, data, 0.5)


@pytest.mark.parametrize("options", [{}, {"tau": 0.5}, {"select": "cv", "folds": 3}])
def test_the_criterion_and_its_choice(fit, options):
    with quiet():
        fit = fit.update(**options)
    ax, path = fit.plot.criterion(), fit.path
    values = path["criterion"]
    if path.sizes["tau"] > 1:
        values = values - values.min("lam")
    assert len(drawn(ax, PolyCollection)) == (len(TAUS) if "select" in options else 0)
    for tau in fit.selected():
        own, lam = values.sel(tau=tau), fit.best["lam"].sel(tau=tau).item()
        (line,), (dot,) = lines_of(ax, tau), lines_of(ax, tau, "None")
        assert_allclose(line.get_xydata(), np.column_stack([path["lam"], own]))
        assert_allclose(dot.get_xydata(), [[lam, own.sel(lam=lam)]])
        if "select" in options:
            error = path["criterion_se"].sel(tau=tau)
            assert_band(of_tau(ax, PolyCollection, tau), path["lam"], own - error, own + error)


@pytest.mark.parametrize("level", [0.8, None])
def test_every_effect_is_in_its_row_per_sd(fit, data, level):
    ax = fit.plot.coef(level=level)
    names = texts(ax.get_yticklabels())
    sd = data[names].std(ddof=0).to_numpy()
    assert names[0] == "u"
    assert set(names[1:]) == set().union(*fit.selected().values())
    sizes = np.abs(fit.coef().sel(feature=names)).max("tau") * sd
    assert (np.diff(sizes[1:]) < 0).all()
    inferred = None if level is None else fit.infer(level=level).sel(feature=names) * sd
    for tau in TAUS:
        points = of_tau(ax, PathCollection, tau)
        x, y = points.get_offsets().T
        bars = segments(of_tau(ax, LineCollection, tau))
        assert_array_equal(y.round(), ax.get_yticks())
        assert hollow(points) == [name not in ["u", *fit.selected()[tau]] for name in names]
        if inferred is None:
            assert_allclose(x, fit.coef().sel(tau=tau, feature=names) * sd)
            assert np.isnan(bars).all()
        else:
            own = inferred.sel(tau=tau)
            assert_allclose(x, own["estimate"].fillna(0))
            assert_allclose(bars[:, :, 0].T, [own["lower"], own["upper"]])
            assert_allclose(bars[:, 0, 1], np.where(own["lower"].isnull(), np.nan, y))


def test_one_effect_against_tau(fit):
    ax, own = fit.plot.coef("x2"), fit.infer().sel(feature="x2")
    (points,), (bars,), (band,) = (
        drawn(ax, kind) for kind in (PathCollection, LineCollection, PolyCollection)
    )
    expected = np.column_stack([TAUS, own["estimate"].fillna(0)])
    assert_allclose(points.get_offsets(), expected)
    assert_allclose(ax.get_lines()[-1].get_xydata(), expected)
    assert hollow(points) == [True, False, False]
    assert_allclose(segments(bars)[:, :, 1].T, [own["lower"], own["upper"]])
    assert_band(band, TAUS, own["lower"], own["upper"])
    assert_array_equal(ax.get_xticks(), TAUS)
    assert texts(ax.get_xticklabels()) == ["0.2", "0.5", "0.8"]


def test_selection_marks_each_selected_feature_with_its_sign(fit):
    ax = fit.plot.selection()
    names, taus = texts(ax.get_yticklabels()), texts(ax.get_xticklabels())
    found = {}
    for points in drawn(ax, PathCollection):
        # A triangle's first vertex is its tip.
        sign = np.sign(points.get_paths()[0].vertices[0, 1])
        found |= {(float(taus[int(x)]), names[int(y)]): sign for x, y in points.get_offsets()}
    assert found == {
        (tau, name): np.sign(fit.coef().sel(tau=tau, feature=name).item())
        for tau, selected in fit.selected().items()
        for name in selected
    }
    assert set(found.values()) == {-1, 1}
    assert names.index("x2") > max(names.index("x0"), names.index("x1"))


def test_a_curve_with_its_bands_and_rug(fit, data):
    ax, curve = fit.plot.smooth(level=0.8), fit.smooth("z", level=0.8)
    for tau in TAUS:
        (line,), own = lines_of(ax, tau), curve.sel(tau=tau)
        assert_allclose(line.get_xydata(), np.column_stack([own["z"], own["effect"]]))
        assert_band(of_tau(ax, PolyCollection, tau), own["z"], own["lower"], own["upper"])
    (rug,) = drawn(ax, LineCollection)
    assert_allclose(segments(rug)[:, 0, 0], np.sort(data["z"]))


def test_each_level_s_curve_has_the_dashes_of_its_key(data):
    fit = pq.fit("y ~ x0 + g + s(z, by=g)", data)
    ax, effect = fit.plot.smooth(level=None), fit.smooth("z")["effect"].sel(tau=0.5)
    legend = ax.get_legend()
    assert texts(legend.get_texts()) == ["0.5", "g=a", "g=b", "g=c"]
    for level, key in zip("abc", legend.get_lines()[1:], strict=True):
        (line,) = lines_of(ax, 0.5, key.get_linestyle())
        own = data["z"][data["g"] == level]
        drawn = effect.sel(g=level).where((effect["z"] >= own.min()) & (effect["z"] <= own.max()))
        assert_allclose(line.get_ydata(), drawn)


def test_a_numeric_by_is_drawn_as_its_varying_coefficient(data):
    fit = pq.fit("y ~ x1 + x0 + s(z, by=x0)", data)
    ax, own = fit.plot.smooth(), fit.smooth("z", level=0.95).sel(tau=0.5)
    assert_allclose(lines_of(ax, 0.5)[0].get_ydata(), own["coefficient"])
    band = of_tau(ax, PolyCollection, 0.5)
    assert_band(band, own["z"], own["coefficient_lower"], own["coefficient_upper"])


@pytest.mark.parametrize("adjust", [False, True])
def test_the_fan_is_the_prediction_at_the_medians(fit, data, adjust):
    ax = fit.plot.fan("z", adjust=adjust)
    medians = data.median(numeric_only=True).drop("z").to_dict()
    grid = np.linspace(data["z"].min(), data["z"].max(), 200)
    predicted = fit.predict(pd.DataFrame({**medians, "z": grid}))
    for tau in TAUS:
        (line,) = lines_of(ax, tau)
        assert_allclose(line.get_xydata(), np.column_stack([grid, predicted.sel(tau=tau)]))
    y = data["y"].to_numpy()
    if adjust:
        y = (fit.predict(data.assign(**medians)) + fit.residuals()).sel(tau=0.5)
    (points,) = drawn(ax, PathCollection)
    found = np.array(points.get_offsets())
    expected = np.column_stack([data["z"], y])
    assert_allclose(found[np.argsort(found[:, 0])], expected[np.argsort(expected[:, 0])])


def test_qq_has_the_observed_across_and_the_simulated_up(fit):
    result = fit.lack_of_fit(5)
    for ax in (fit.plot.qq(result), fit.plot.qq(n=5)):
        (points,), (diagonal,) = drawn(ax, PathCollection), ax.get_lines()
        assert_allclose(points.get_offsets().T, [result["observed"], result["simulated"]])
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("observed y", "simulated y")
        to_data = diagonal.get_transform() - ax.transData
        x, y = to_data.transform(diagonal.get_xydata()).T
        assert_allclose(x, y)


def test_stability_has_a_bar_for_each_frequency(fit):
    result = fit.partitions(4, 0.5)
    frequency = result["frequency"].to_pandas()
    assert ((frequency > 0) & (frequency < 1)).any(axis=None)
    ax = fit.plot.stability(result)
    names = texts(ax.get_yticklabels())
    assert set(names) == set(frequency.columns[frequency.max() > 0])
    assert frequency[names].max().is_monotonic_decreasing
    for tau, colour in legend_colours(ax).items():
        bars = [bar for bar in ax.patches if bar.get_facecolor() == colour]
        assert_allclose([bar.get_width() for bar in bars], frequency.loc[tau, names])
        assert_array_equal(np.round([bar.get_center()[1] for bar in bars]), ax.get_yticks())
    top = fit.plot.stability(result, top=2)
    assert texts(top.get_yticklabels()) == names[:2]
    assert top.get_title() == f"2 of {len(names)} features"


def test_a_fit_saved_without_data_draws_the_same_numbers_without_bands(fit, data, tmp_path):
    fit.save(tmp_path / "fit.nc")
    plot = pq.load(tmp_path / "fit.nc").plot
    path, coef, smooth = plot.path(), plot.coef(), plot.smooth()
    names = texts(coef.get_yticklabels())
    per_sd = fit.coef().sel(feature=names) * data[names].std(ddof=0).to_numpy()
    for tau in TAUS:
        assert_path(path, fit, data, tau)
        assert_allclose(of_tau(coef, PathCollection, tau).get_offsets()[:, 0], per_sd.sel(tau=tau))
        (line,) = lines_of(smooth, tau)
        assert_allclose(line.get_ydata(), fit.smooth("z")["effect"].sel(tau=tau))
    assert not smooth.collections


@pytest.mark.parametrize(
    ("right", "name", "reason"),
    [
        ("x0", "path", "Nothing is penalized, so there is no path."),
        ("x0", "criterion", "Nothing is penalized, so there is no lambda to choose."),
        ("x0", "smooth", "The model has no curve."),
        ("s(z)", "coef", "The model has no linear effect."),
        ("lin(x*) | lam=10", "selection", "No feature is selected."),
    ],
)
def test_a_plot_with_nothing_to_draw_says_why(data, right, name, reason):
    with quiet():
        ax = getattr(pq.fit(f"y ~ {right}", data).plot, name)()
    assert texts(ax.texts) == [reason]
    assert not ax.has_data()


def test_effects_say_when_they_are_not_debiased(data):
    fit = pq.fit("y ~ lin(x*) | tau=[0.3,0.7], lam=0.1, penalty=ridge", data)
    assert "not debiased" in fit.plot.effects("x0").figure.get_supxlabel()
    assert not fit.update(penalty="lasso").plot.effects("x0").figure.get_supxlabel()
