"""The switches by size: where each turns on, and how the user sees and sets them."""

from pathlib import Path

import numpy as np
import pytest

import plaqr_formula as pq
from plaqr_formula.core.plan import Plan, Sizes


@pytest.mark.parametrize(
    ("switch", "below", "above"),
    [
        ("short_path", Sizes(2000, walked=9000), Sizes(2001, walked=5001)),
        ("short_path", Sizes(9000, walked=5000), Sizes(2001, walked=5001)),
        ("short_grid", Sizes(500, 0, 101, True), Sizes(501, 0, 101, True)),
        ("iterative_kinship", Sizes(2500, related=2500), Sizes(2501, related=2501)),
        ("gaussian_tests", Sizes(13_636, tested=200), Sizes(13_637, tested=200)),
        ("sandwich", Sizes(5000, bootstrapped=5000), Sizes(5001, bootstrapped=5001)),
        ("kernel_sandwich", Sizes(400, smoothed=150), Sizes(400, smoothed=151)),
    ],
)
def test_each_switch_has_its_size_and_obeys_the_mode(switch, below, above):
    assert Plan.of("auto", below) == Plan()
    assert Plan.of("auto", above) == Plan(**{switch: True})
    assert Plan.of("thorough", above) == Plan("thorough")
    assert getattr(Plan.of("quick", below), switch)


def test_a_plan_is_shown_saved_and_followed(data, tmp_path):
    plain, quick = (pq.fit(f"y ~ x0 + x1 | plan={mode}", data) for mode in ("auto", "quick"))
    assert "Plan" not in repr(plain)
    assert "thorough: no shortcuts" in repr(plain.update(plan="thorough"))
    assert plain.path.attrs["plan"] == "auto: no shortcuts"
    assert plain.infer().attrs["method"] == "boot"
    quick.save(tmp_path / "fit.nc", data=True)
    for fit in (quick, pq.load(tmp_path / "fit.nc")):
        assert "quick: intervals default to a sandwich" in repr(fit)
        assert fit.infer().attrs["method"] == "nid"
    with pytest.raises(pq.PlaqrError, match="plan must be one of"):
        pq.fit("y ~ x0 | plan=fast", data)


@pytest.mark.parametrize("levels", [400, 600])
def test_the_plan_names_the_solver_that_many_levels_get(levels):
    rng = np.random.default_rng(0)
    data = {"id": np.repeat(np.arange(levels), 3), "y": rng.normal(size=3 * levels)}
    best = pq.fit("y ~ C(id)", data).best
    assert (
        ("sparse" in best.attrs["plan"]) == ("sparse" in best["backend"].item()) == (levels > 500)
    )


@pytest.mark.filterwarnings("ignore:.*dense end")
def test_thorough_lays_the_grid_that_fewer_rows_get(monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 120))
    data, formula = {"x": x, "y": x[:, 0] + rng.normal(size=60)}, "y ~ lin(x) | select=cv, nlam=12"
    small = pq.fit(formula, data).path
    monkeypatch.setattr("plaqr_formula.core.plan.LONG_FOLDS", 59)
    large, thorough = (pq.fit(formula, data, plan=mode).path for mode in ("auto", "thorough"))
    assert large.attrs["plan"] == "auto: cross-validation skips the coarse pass"
    assert not np.array_equal(large["lam"], small["lam"])
    np.testing.assert_array_equal(thorough["lam"], small["lam"])


@pytest.mark.slow
def test_the_report_shows_the_plan(data, tmp_path, unrendered):
    pq.fit("y ~ lin(x*) | plan=quick, nlam=10", data).report(
        tmp_path / "fit.html", partitions=2, draws=20
    )
    assert "quick: tests are adjusted without shuffles" in (tmp_path / "fit.html").read_text(
        "utf-8"
    )


def test_an_older_file_gets_the_plan_of_its_sizes(monkeypatch):
    files = sorted((Path(__file__).parents[1] / "release" / "baec555").rglob("*.nc"))
    path = next(file for file in files if pq.load(file).path["n_selected"].any())
    assert pq.load(path).path.attrs["plan"] == "auto: no shortcuts"
    monkeypatch.setattr("plaqr_formula.core.plan.SHUFFLED_CELLS", 0)
    assert pq.load(path).path.attrs["plan"] == "auto: tests are adjusted without shuffles"
