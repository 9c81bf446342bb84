"""All that is typed either changes the model, or is named in a warning or an error."""

import os
import re
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import make_data, quiet
from threadpoolctl import threadpool_info, threadpool_limits

import plaqr_formula as pq

CASES = int(os.environ.get("PLAQR_CASES", 150))
NAMES = list("abcdef")
RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.uniform(1, 2, (90, 7)), columns=[*NAMES, "y"])
DATA = DATA.assign(p=RNG.random(90) < 0.5, q=RNG.random(90) < 0.5)


def random_tree(rng, leaves, operators, depth):
    """Return a leaf, or a list of an operand, an operator and an operand."""
    if depth == 0 or rng.random() < 0.2:
        return str(rng.choice(leaves))
    operator = str(rng.choice(operators))
    left, right = (random_tree(rng, leaves, operators, depth - 1) for _ in range(2))
    return [left, operator, "2" if operator in ("**", "^") else right]


def text_of(tree):
    if isinstance(tree, str):
        return tree
    left, right = (t if isinstance(t, str) else f"({text_of(t)})" for t in tree[::2])
    return f"{left} {tree[1]} {right}"


def fitted(formula, data=DATA):
    """Return the least-squares fit of a formula, which is unique, and all that was said."""
    try:
        with quiet():
            fit = pq.fit(formula, data, loss="squared", lam=0 if "lin(" in formula else None)
    except pq.PlaqrError as error:
        return None, str(error)
    return np.c_[fit.predict(), fit.residuals()], " ".join(fit.warnings)


def value_of(tree):
    """Work out arithmetic on plain floats, without the library or Python's parser."""
    if isinstance(tree, str):
        return DATA[tree].to_numpy(float) if tree in DATA else float(tree)
    operation = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, ">": np.greater}
    with np.errstate(all="ignore"):
        return 1.0 * operation.get(tree[1], np.power)(value_of(tree[0]), value_of(tree[2]))


@pytest.mark.parametrize("frame", ["{} ~ f", "y ~ I({})", "y ~ s({})", "y ~ f + offset({})"])
@pytest.mark.slow
def test_random_arithmetic_equals_a_column_made_by_hand(frame):
    compared = 0
    for seed in range(CASES // 2):
        rng = np.random.default_rng(seed)
        tree = random_tree(rng, [*"abcpq", "3"], ["+", "-", "*", "/", "**", "^", ">"], 3)
        values = value_of(tree)
        if np.ndim(values) and np.isfinite(values).all() and np.ptp(values) > 1e-6:
            expected, _ = fitted(frame.format("v"), DATA.assign(v=values))
            found, said = fitted(frame.format(text_of(tree)))
            assert found is not None, (text_of(tree), said)
            np.testing.assert_allclose(found, expected, atol=1e-7 * np.abs(expected).max())
            compared += 1
    assert compared > CASES / 4


@pytest.mark.parametrize("frame", ["y ~ {}", "y ~ lin(({}))"])
@pytest.mark.slow
def test_every_variable_of_a_random_formula_matters_or_is_named(frame):
    """Each variable stands once, so none can be subtracted on purpose."""
    for seed in range(CASES // 2):
        rng = np.random.default_rng(seed)
        shape = text_of(random_tree(rng, ["_"], ["+", "-", "*", ":", "/", "**", "%in%"], 2))
        names = rng.permutation(NAMES)[: shape.count("_")]
        formula = frame.format(shape.replace("_", "{}").format(*names))
        found, said = fitted(formula)
        for name in names if found is not None else []:
            other, _ = fitted(formula, DATA.assign(**{name: DATA[name][::-1].to_numpy()}))
            assert not np.allclose(found, other) or re.search(rf"'.*\b{name}\b.*'", said), formula


@pytest.mark.slow
def test_every_operator_of_a_random_formula_matters_or_is_named():
    silent = warned = 0
    fitted_once = cache(fitted)  # the trees share many of their parts
    for seed in range(CASES):
        rng = np.random.default_rng(seed)
        tree = random_tree(rng, NAMES[:3], ["+", "-", "*", ":", "/", "**", "^"], 2)
        if isinstance(tree, str):
            continue
        # Each operator is judged on its own operands, since a*b + a:b repeats a term harmlessly.
        _, said = fitted_once(f"y ~ ({text_of(tree)})")
        idle = False
        for part in (p for p in (tree, *tree[::2]) if isinstance(p, list) and p[1] != "+"):
            simpler = part[0] if part[1] in ("-", "**", "^") else [part[0], "+", part[2]]
            one, other = (fitted_once(f"y ~ ({text_of(t)})")[0] for t in (part, simpler))
            idle |= one is not None and other is not None and np.allclose(one, other)
        assert said or not idle, text_of(tree)
        silent, warned = silent + (not said), warned + idle
    assert min(silent, warned) > CASES / 10


@pytest.mark.parametrize(
    ("right", "named"),
    [
        ("a + a**2", "I(a**2)"),
        ("a + a^2", "I(a**2)"),
        ("a + a*a", "I(a**2)"),
        ("b + log(a)**3", "I(log(a)**3)"),
        ("b:a**2", "I(a**2)"),
        ("lin(a**2, b)", "I(a**2)"),
        ("1/a", "I(1 / a)"),
        ("a - b", "I(a - b)"),
        ("a:(-b) + c", "- b"),
        ("b * (a - 1)", "I(x - 1)"),
        ("a + b + a", "'a' stands twice"),
        ("lin(a, b) - a", "- a"),
        ("lin(a, -b)", "-b"),
        ("lin(a-b)", "- b"),
        ("a %in% b", "adds the main effect"),
        ("a - offset(b)", "offset(-(b))"),
        ("0 + a + s(b)", "no intercept"),
        ("a + one", "'one' makes no column"),
        ("I(log(a - 1.5) > -1)", "undefined in"),
    ],
)
def test_a_part_that_vanishes_is_named(right, named):
    with pytest.warns(pq.PlaqrWarning, match=re.escape(named)):
        pq.Model(f"y ~ {right}", DATA.assign(one="level"))


@pytest.mark.parametrize(
    "right",
    ["a + b + a*b", "a*b + a:b", "(a + b)**2 - a:b", ". - a + s(a)", "lin(.) - a", "a - 1 + 0",
     "lin(., -y, -a) + a", "lin(a*b, -a:b)", "lin(?:a, -b)", "a + b - b",
     "0 + C(p) + s(a)", "(a + b):(a + c)"],
)  # fmt: skip
def test_usual_formulas_draw_no_warning(right):
    assert "Warning" not in repr(pq.Model(f"y ~ {right}", DATA))


@pytest.mark.parametrize(
    "formula", ["y ~ log(m)", "y ~ s(m)", "m ~ a", "y ~ I(.)", "y ~ log(m, a)"]
)
def test_a_matrix_is_never_summed(formula):
    with pytest.raises(pq.PlaqrError, match="several columns"):
        pq.fit(formula, {"y": DATA["y"], "a": DATA["a"], "m": DATA[["b", "c"]].to_numpy()})


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("I(p ^ q)", lambda d: d["p"] != d["q"]),
        ("I(~p)", lambda d: d["p"] == 0),
        ("np.add(p, q)", lambda d: 1 * d["p"] + d["q"]),
        ("I(np.exp(p) * a)", lambda d: np.exp(1.0 * d["p"]) * d["a"]),
        ("pmin(a, 1.7, b)", lambda d: d[["a", "b"]].min(axis=1).clip(upper=1.7)),
        ("exp10(a)", lambda d: 10 ** d["a"]),
    ],
)
def test_terms_mean_what_they_say(term, by_hand):
    expected = pq.fit("y ~ v", DATA.assign(v=by_hand(DATA)))
    np.testing.assert_allclose(pq.fit(f"y ~ {term}", DATA).coef(), expected.coef(), rtol=1e-10)


def test_numpy_is_not_handed_a_column_to_overwrite():
    for term in ("np.log(a, b)", "np.maximum(a, b, c)"):
        with pytest.raises(pq.PlaqrError, match="too many arguments"):
            pq.fit(f"y ~ {term}", DATA)


def test_update_keeps_the_response_s_arithmetic_together():
    assert pq.fit("y - a ~ b", DATA).update("2 * . ~ .").formula == "2 * (y - a) ~ b"


def above_median(values):
    return values > np.median(values)


def capped(values):
    return np.minimum(values, np.quantile(values, 0.99))


@pytest.mark.parametrize(
    "term",
    ["I(a > np.median(a))", "I(a >= a.median())", "above_median(a)", "capped(a)", "a.rank()",
     "np.clip(a, 0, a.mean() + 9)", "lag(a)", "scale(a - a.min())", "C(a > a.quantile(0.9))",
     "s(a / np.max(a))", "I(a / len(a))", "I(a - a[0])", "pd.qcut(a, 3)", "offset(a - a.mean())"],
)  # fmt: skip
def test_a_term_that_reads_other_rows_always_warns(term):
    for seed in range(8):
        data = DATA.assign(a=np.random.default_rng(seed).uniform(1, 2, 90))
        with pytest.warns(pq.PlaqrWarning) as caught:
            pq.Model(f"y ~ {term}", data)
        assert any("depends on other rows" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    "term",
    ["scale(a, center=a.median())", "bs(a, knots=np.quantile(a, [0.5]))", "a.clip(1.2)",
     "np.max([a, b], axis=0)", "pd.cut(a, [0, 1.5, 3])", "I(center(a) * center(a))"],
)  # fmt: skip
def test_a_term_that_remembers_or_works_row_by_row_does_not(term):
    fit = pq.fit(f"y ~ {term}", DATA)
    np.testing.assert_allclose(fit.predict(DATA[3:4]), fit.predict()[3:4])


def test_bs_past_the_data_points_to_s():
    with pytest.raises(pq.PlaqrError, match=r"1 value outside.*with s\(\)"):
        pq.fit("y ~ bs(a, df=4)", DATA).predict({"a": [1.5, 7]})


@pytest.mark.parametrize(
    "right",
    ["C(id + 1)", "C(np.round(x0, 5))", "poly(x0, 30000)", "bs(x0, df=30000)", "s(x0, by=C(-id))",
     "hashed(id, levels=30000)", "C(id % 300):C(id // 300)", "poly(x0, degree=20000)"],
)  # fmt: skip
def test_huge_designs_are_refused_before_they_are_built(right):
    with pytest.raises(pq.PlaqrError, match="the limit is"):
        pq.Model(f"y ~ {right}", make_data(40_000, 2).assign(id=np.arange(40_000)))


def test_the_limit_on_terms_is_for_the_whole_formula():
    one, other = (" + ".join(f"x{j}" for j in range(k, k + 110)) for k in (0, 110))
    for right in (f"lin(({one})**2) + lin(({other})**2)", f"({one})**2 + lin(({other})**2)"):
        with pytest.raises(pq.PlaqrError, match="10,000 terms"):
            pq.Model(f"y ~ {right}", make_data(30, 220))


def test_an_offset_reaches_everything(data, tmp_path):
    tail = "~ g + lin(x*) + s(z)"
    fit = pq.fit(f"y {tail} + offset(3 * u) | tau=[0.3, 0.6], nlam=8", data)
    with quiet():
        by_hand = pq.fit(
            f"y {tail} | tau=[0.3, 0.6], nlam=8", data.assign(y=data["y"] - 3 * data["u"])
        )
    shift = xr.DataArray(3 * data["u"].to_numpy(), dims="obs")
    xr.testing.assert_allclose(fit.predict(data), by_hand.predict() + shift)
    xr.testing.assert_allclose(fit.predict_interval(), by_hand.predict_interval() + shift)
    for call in (pq.Fit.residuals, lambda f: f.infer("ker"), lambda f: f.partitions(2)):
        xr.testing.assert_allclose(call(fit), call(by_hand))
    assert fit.lack_of_fit(3)["observed"][1] == pytest.approx(data["y"].median())
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(pq.load(tmp_path / "fit.nc").predict(data), fit.predict())
    assert fit.predict(data.assign(u=np.nan)).isnull().all()
    with pytest.raises(pq.PlaqrError, match="lacks 'u'"):
        fit.predict(data.drop(columns="u"))


def test_threads_that_refit_leave_blas_as_it_was(data):
    fit = pq.fit("y ~ lin(x*) | nlam=5", data)
    with threadpool_limits(2):  # with one thread to begin with, a lost limit would not show
        before = threadpool_info()
        with ThreadPoolExecutor(3) as pool:
            fits = list(pool.map(lambda _: fit.update(), range(12)))
        assert threadpool_info() == before
    assert all(again.path.identical(fit.path) for again in fits)


def test_threads_share_a_fit_and_leave_the_warning_filters_alone(data):
    fit = pq.fit("y ~ g + C(w) + scale(u) + lin(x*) + s(z) | lam=0.1", data)
    expected, filters, interval = fit.predict(data), list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            results = list(pool.map(fit.predict, [data] * 60))
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == filters
    assert all(result.identical(expected) for result in results)
