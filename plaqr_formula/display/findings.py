"""What a fit shows, in a few plain sentences that claim no more than its tests do."""

from __future__ import annotations

from collections.abc import Container
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy import special

from ..core.arrays import Ints
from ..core.tolerances import ROUNDING
from ..errors import count
from ..estimation.evidence.scan import LEVEL
from ..estimation.placement import is_clearly_off
from ..estimation.record import Record
from ..results.analyses import mean_error
from ..results.effects import Effects, holm
from ..results.scans import least_adjusted
from .describe import by_importance, inflation_text, limits_of_tests
from .held_out import has_given_terms
from .text_table import TextTable

_MOST_TERMS, _MOST_NAMES = 24, 15
_NO_BETTER = 0.98  # of the baseline's held-out loss
_FAR_WORSE = 1.25


@dataclass(frozen=True)
class Sentence:
    """Some ``text``, followed by any ``names`` of the user's, and then by a ``remark``."""

    text: str
    names: tuple[str, ...] = ()
    remark: str = ""


def taking_rows_as_unrelated(record: Record, sentences: list[Sentence]) -> list[Sentence]:
    """Add to some sentences that they ignore the kinship of a fit, if it has one."""
    if not record.recipe.options.has_kinship:
        return sentences
    return [replace(one, remark=f"{one.remark} This ignores kinship.") for one in sentences]


def _naming(text: str, names: list[str], remark: str = "") -> Sentence:
    more = f" and {len(names) - _MOST_NAMES:,} more" if len(names) > _MOST_NAMES else ""
    return Sentence(f"{text}: ", tuple(names[:_MOST_NAMES]), f"{more}. {remark}".rstrip())


@dataclass(frozen=True)
class Evidence:
    """The terms of a fit, sorted by what the adjusted test says. Each dict gives their columns.

    Attributes
    ----------
    forced
        Those that were not searched for: the unpenalized terms, and the curves.
    passing, doubtful
        The selected terms that pass at some tau, and those that pass at none.
    unselected
        The names of the candidates that pass, although no tau selects them.
    firm
        The names of the passing terms that would pass if the level were shared among the taus.
    """

    forced: dict[str, list[int]]
    passing: dict[str, list[int]]
    doubtful: dict[str, list[int]]
    unselected: list[str]
    firm: list[str]

    @classmethod
    def of(cls, record: Record, scan: xr.Dataset | None) -> Evidence:
        """Sort the terms of a fit by its ``scan``. Without one, no selected term passes."""
        blueprint, penalized = record.blueprint, record.path.penalized
        width, least, used = len(blueprint.features), np.ones(len(penalized)), by_importance(record)
        if scan is not None:
            least[np.flatnonzero(penalized[:width])] = least_adjusted(scan)
        free = np.flatnonzero(record.path.support().any(axis=0) & ~penalized)
        terms = blueprint.terms(np.r_[used[used >= blueprint.has_intercept], free[free >= width]])
        passing = blueprint.terms(np.flatnonzero(least <= LEVEL))
        found = cls({}, {}, {}, [name for name in passing if name not in terms], [])
        for name, columns in terms.items():
            if not (record.has_lambda and penalized[columns[0]]):
                found.forced[name] = columns
            else:
                p = np.fmin.reduce(least[columns])
                (found.passing if p <= LEVEL else found.doubtful)[name] = columns
                if p * len(record.taus) <= LEVEL:
                    found.firm.append(name)
        return found

    @property
    def tested(self) -> dict[str, list[int]]:
        """The terms whose change with tau is tested.

        Noise that gets a term selected at one tau would look like a change, so it must be firm.
        """
        return self.forced | {name: self.passing[name] for name in self.firm[:_MOST_TERMS]}

    def columns(self, most: int) -> Ints:
        """Return the columns of the tested terms, and of up to ``most`` selected ones in all."""
        selected = self.passing | self.doubtful
        others = [term for name, term in selected.items() if name not in self.tested]
        spare = others[: max(most - len(self.firm), 0)]
        return np.array([j for at in (*self.tested.values(), *spare) for j in at], dtype=np.int64)


def on_selection(
    record: Record, evidence: Evidence, has_scan: bool, in_sets: Container[str] = ()
) -> list[Sentence]:
    """Say which selected terms the ``evidence`` supports, if the fit ``record`` ``has_scan``.

    The features ``in_sets`` belong to signals, and so are not called noise.
    """
    if not record.is_penalized:
        return []
    if record.is_dense:
        return [
            Sentence(
                "This fit spreads its weight over many columns. It serves to predict, and does "
                "not single out features."
            )
        ]
    passing, doubtful = list(evidence.passing), list(evidence.doubtful)
    if not passing and not doubtful:
        found = [Sentence("No feature is selected.")]
    elif not has_scan:
        return [_naming("Selected, but not tested", doubtful)]
    else:
        searched = int(record.path.penalized[: len(record.blueprint.features)].sum())
        allowing = f"Allowing for the search among {count(searched, 'candidate')}"
        where = " at one quantile or more" if len(record.taus) > 1 else ""
        test, verb = f"the {LEVEL:.0%} test", "passes" if len(passing) == 1 else "pass"
        text = f"{allowing}, {count(len(passing), 'feature')} {verb} {test}{where}"
        none = Sentence(f"{allowing}, no selected feature passes {test}.")
        found = [_naming(text, passing) if passing else none]
    if doubtful := [name for name in doubtful if name not in in_sets]:
        found.append(_naming("Selected, but may be noise, or a close copy of another", doubtful))
    if evidence.unselected:
        found.append(_naming("Not selected, but passing the same test", evidence.unselected))
    if passing or evidence.unselected:
        found.append(Sentence(limits_of_tests(record)))
    return found


def on_each_alone(evidence: Evidence, alone: xr.Dataset) -> list[Sentence]:
    """Say how many more features pass in the scan of each ``alone`` than the ``evidence`` names."""
    number = int((least_adjusted(alone) <= LEVEL).sum())
    if number <= sum(map(len, evidence.passing.values())) + len(evidence.unselected):
        return []
    inflation = f", with an inflation of {text}" if (text := inflation_text(alone)) else ""
    return [
        Sentence(
            "Those tests are given the other selected features. Without them, "
            f"{count(number, 'candidate')} pass{inflation}."
        )
    ]


def change_table(evidence: Evidence, effects: Effects) -> TextTable:
    """Return the test that each effect is the same at every tau, the strongest first."""
    tests = {name: effects.changes[name] for name in evidence.tested if name in effects.changes}
    adjusted = holm(np.array([test.p_value for test in tests.values()]))
    rows = [
        [name, test.statistic, test.df, test.p_value, float(p)]
        for (name, test), p in zip(tests.items(), adjusted, strict=True)
        if test.df
    ]
    rows.sort(key=lambda row: row[3])  # type: ignore[arg-type, return-value]
    return TextTable(["effect", "F", "df", "p-value", "adjusted p"], rows, significant=3)  # type: ignore[arg-type]


def changing(tests: TextTable) -> list[str]:
    """Return the effects that change with tau, according to a `change_table`."""
    return [str(name) for name, *_, p in tests.rows if isinstance(p, float) and p <= LEVEL]


def on_change(tests: TextTable) -> list[Sentence]:
    """Say which effects change with tau, according to a `change_table`."""
    if not tests.rows:
        return []
    among = f"at {LEVEL:.0%}" + (
        f", adjusted for the {len(tests.rows)} effects tested" if len(tests.rows) > 1 else ""
    )
    if names := changing(tests):
        return [_naming("The effect changes with the quantile for", names, f"That is {among}.")]
    return [
        Sentence(
            f"No effect is shown to change with the quantile ({among}). "
            "Small changes may still be there."
        )
    ]


def on_forced(record: Record, evidence: Evidence, intervals: xr.Dataset | None) -> list[Sentence]:
    """Say which of the ``evidence``'s forced terms differ from zero in a fit's ``intervals``."""
    features = record.blueprint.features
    linear = {name: at for name, at in evidence.forced.items() if at[0] < len(features)}
    terms = {name: [features[j] for j in at] for name, at in linear.items()}
    if intervals is None or not terms:
        return []
    p = intervals["p_value"].reindex(feature=[name for term in terms.values() for name in term])
    passes = p.copy(data=holm(p.to_numpy().ravel()).reshape(p.shape)) <= LEVEL
    names = [name for name, term in terms.items() if passes.sel(feature=term).any()]
    kind = "unpenalized linear effect" if record.has_lambda else "linear effect"
    where = " at some quantile" if len(record.taus) > 1 else ""
    how = f"at {LEVEL:.0%}, adjusted for the number of tests"
    if not names:
        return [Sentence(f"No {kind} is shown to differ from zero ({how}).")]
    return [_naming(f"These {kind}s differ from zero{where} ({how})", names)]


def on_prediction(record: Record, splits: xr.Dataset | None) -> list[Sentence]:
    """Say how the held-out loss of a fit on some ``splits`` compares with its baseline's.

    That is the unpenalized terms alone, so that the candidates are not credited with their share.
    """
    if splits is None or not (splits["unpenalized_mean"] > 0).all():
        return []
    ratio = (splits["loss_mean"] / splits["unpenalized_mean"]).to_series()
    other = "with the unpenalized terms alone" if has_given_terms(splits) else "a constant's"
    good, poor = ratio[ratio < _NO_BETTER], ratio[ratio >= _NO_BETTER]
    parts = []
    if len(good):
        gains = dict.fromkeys(f"{1 - share:.0%}" for share in (good.max(), good.min()))
        parts.append(f"{' to '.join(gains)} lower than {other}")
    if len(poor):
        where = f" at tau = {', '.join(map(str, poor.index))}" if len(ratio) > 1 else ""
        worst = f" (up to {poor.max():.1f} times as high)" * bool(poor.max() >= _FAR_WORSE)
        parts.insert(0, f"no better than {other}{where}{worst}")
    loss = "loss" if record.loss.fits_quantiles else "absolute error"
    rows = "In forecasts of later rows" if "times" in splits.attrs else "On held-out rows"
    return [Sentence(f"{rows}, the {loss} is {', and elsewhere '.join(parts)}.")]


def on_shares(record: Record, splits: xr.Dataset | None) -> list[Sentence]:
    """Say which quantiles have clearly too many or too few of the held-out responses below them."""
    if splits is None or not record.loss.fits_quantiles:
        return []
    taus, below = np.array(record.taus), splits["below_mean"].to_numpy()
    error, df = mean_error(splits, splits["below"].to_numpy(), np.sqrt(taus * (1 - taus)))
    if "times" in splits.attrs:  # few stretches of time leave the error itself in doubt
        error = error * special.stdtrit(df, 0.975) / 2
    is_off = is_clearly_off(below, taus, error)
    if not is_off.any():
        return []
    shares = ", ".join(f"{below[t]:.1%} at tau = {taus[t]:g}" for t in np.flatnonzero(is_off))
    may_blend = record.is_penalized and record.path.blend is None
    remedy = " To predict, penalty=blend places each quantile by held-out rows." * may_blend
    return [Sentence(f"The share of held-out responses below the fit is off: {shares}.{remedy}")]


def on_fit(check: xr.Dataset | None) -> list[Sentence]:
    """Say along which variables the tests of a ``check`` find that the model does not fit."""
    if check is None:
        return []
    p = check["p_value"].transpose("variable", "tau").to_numpy()
    every = check["variable"].to_numpy()
    # A factor of the model fits by construction.
    is_tested = np.asarray((p < 1 - ROUNDING).any(axis=1))
    adjusted = holm(np.where(is_tested[:, None], p, np.nan).ravel()).reshape(p.shape)
    fails = np.asarray((adjusted <= LEVEL).any(axis=1))
    order = np.argsort(np.nan_to_num(p, nan=1).min(axis=1), kind="stable")
    marks = fails if fails.any() else is_tested
    names = [str(every[at]) for at in order if marks[at] and at < len(every) - 1]
    if not marks.any():
        return []
    text = "The model does not fit along" if fails.any() else "The checks find no lack of fit along"
    remedy = "A curve, a more flexible one or an interaction may be missing." if fails.any() else ""
    if not names:  # the last variable is the fitted value
        return [Sentence(f"{text} the fitted value. {remedy}".rstrip())]
    return [_naming(text + " the fitted value, or along" * bool(marks[-1]), names, remedy)]
