"""Find the signals: shortlist the candidates, sample, gather sets, test them, and estimate."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Floats, Ints, Mask
from ...core.groups import Groups
from ...parallel import Runner
from ..chances import redistributed
from ..evidence.adjusted_tests import AdjustedTests
from ..evidence.calibration import Precision
from ..evidence.candidates import Candidates
from ..evidence.null_model import NullModel
from ..evidence.scan import LEVEL
from ..evidence.scan_setup import ScanSetup
from ..evidence.score_test import joined
from .lead_effects import effects
from .likelihood import Likelihood
from .pool import Pool
from .sampler import Draws, Sampler
from .sets import credible_sets, drift, probabilities
from .shortlist import shortlists

_MOST_PILOTS = 8
_WARMING, _PILOT = 4, 8  # sweeps
_SWEEPS, _MORE_SWEEPS = 60, 250  # of the full run, and the most that are added if it sees a set
# While its halves differ by more than this, a run goes on, up to so many sweeps.
UNSETTLED, _MOST_SWEEPS = 0.2, 400
_BEYOND_NOISE = 0.5  # once one lead passes, the others need only beat what noise usually gives
_SETTLED = 1.25  # a pilot that raises the density by less has found all that matters of the fit


@dataclass(frozen=True)
class Signals:
    """What was found at one tau, or at several that share their signals.

    Attributes
    ----------
    probability, signal, is_lead
        For each of the design's columns: the chance that its candidate acts, the number of its
        set or 0, and whether it leads that set.
    effects
        Over (estimate or end, tau, column), on the standardized scale. Only leads have any.
    drift
        How far the two halves of the run differ on a set, or on a candidate outside them.
    """

    probability: Floats
    signal: Ints
    is_lead: Mask
    effects: Floats
    drift: float


def find_signals(
    setup: ScanSetup, sets: list[list[int]], level: float, runner: Runner
) -> list[Signals]:
    """Return the signals at each of some ``sets`` of positions along tau."""
    # The curved part of an auto() column is one candidate with its line.
    roles = setup.design.roles
    groups = Groups.of(np.where(roles.penalized, roles.group[roles.owner], -1))
    # The likelihood allows for kinship by itself, so it needs the law of the plain scores.
    each = (replace(setup.candidates(taus), groups=groups, takes_offset=False) for taus in sets)
    searches = [Search(candidates) for candidates in each]
    unsettled = searches
    for _ in range(_MOST_PILOTS):
        models = [AdjustedTests(search.candidates, search.leads) for search in unsettled]
        rounds = zip(unsettled, models, shortlists(models, runner), strict=True)
        unsettled = [search for search, model, more in rounds if search.explore(model.null, more)]
        if not unsettled:
            break
    return [search.conclude(level, setup.groups) for search in searches]


class Search:
    """The search at one tau, or at several that share their signals. It starts from no effects."""

    def __init__(self, candidates: Candidates) -> None:
        self.candidates = candidates
        self.leads = self._listed = np.zeros(0, dtype=np.int64)
        self._rng = np.random.default_rng(candidates.dependence.seed)
        self._fitted = np.zeros(candidates.problem.slope_bounds[0].shape)
        self._x, self._most_leads = np.empty((len(candidates.weights), 0)), 0

    def explore(self, null: NullModel, shortlist: Ints) -> bool:
        """Add to the shortlist and make a pilot run. Return whether it found anything new.

        ``null`` is the model of the leads so far, which says how the rows depend on one another.
        """
        candidates = self.candidates
        more = np.setdiff1d(shortlist, self._listed)
        self._listed = np.append(self._listed, more)
        self._x = np.hstack([self._x, self.candidates.block(more)[1]])
        shared, effect = (
            candidates.dependence.correlation(null.whitened_scores),
            self._by_time(null),
        )
        precision = Precision(null.test.calibration, candidates.problem.w, shared, effect)
        self._take_likelihood(precision)
        before, most = self._likelihood.density, self._most_leads
        self._move_to(self._warmed()[1].run(_PILOT))
        self._most_leads = max(most, len(self.leads))
        return self._most_leads > most or bool((self._likelihood.density > _SETTLED * before).any())

    def _by_time(self, null: NullModel) -> float:
        """Return time's greatest design effect for a lead, or else for the strongest listed."""
        if (time := self.candidates.dependence.serial) is None or not len(self._listed):
            return 1.0
        if len(null.chosen):
            x = np.hstack([each.directions.vectors for each in null.inside])
        else:
            found = list(null.outside(self._listed))
            tests = joined([null.test(each, null.scores, p_values=False) for each in found])
            best = np.concatenate([each.candidates for each in found])[tests.strength.argmax()]
            x = next(null.outside(np.array([best]))).vectors
        return max(float(time.design_effects(score[None], x).max()) for score in null.scores)

    def _warmed(self) -> tuple[Pool, Sampler]:
        """Start a sampler from the leads, and take as leads the effects that it is sure of."""
        candidates, listed = self.candidates, self._listed
        pool = Pool.of(self._likelihood, self._x, candidates.groups.widths[listed])
        start = np.unique(pool.member[np.isin(listed, self.leads)])
        sampler = Sampler(pool, len(candidates), start[start >= 0], self._rng)
        sampler.warm_up(_WARMING)
        self.leads = np.array([listed[pool.member == s.member].min() for s in sampler.sure], int)
        return pool, sampler

    def _move_to(self, draws: Draws) -> None:
        """Take the likelihood near the mean of some draws' fits."""
        self._fitted = draws.fitted
        self._take_likelihood(self._likelihood.precision)

    def _take_likelihood(self, precision: Precision) -> None:
        """Take it near the fit so far, with any censoring as the model of the leads sees it."""
        candidates = self.candidates
        columns = np.append(candidates.base, candidates.groups.columns(self.leads))
        candidates = replace(candidates, problem=redistributed(candidates.problem, columns))
        self._likelihood = Likelihood.near(candidates, precision, self._fitted)

    def conclude(self, level: float, parts: Groups) -> Signals:
        """Make the full run. ``parts`` are the candidates with their curved parts set apart."""
        groups, (taus, width) = self.candidates.groups, self.candidates.problem.coef_shape
        pool, sampler = self._warmed()
        draws = sampler.run(_SWEEPS)
        # A chain may dwell on one explanation, and the more candidates, the more rivals it has.
        if credible_sets(draws, pool, 0.5):
            draws = sampler.run(min(len(pool) // 8, _MORE_SWEEPS))
        gathered = credible_sets(draws, pool, level)
        while drift(draws, len(pool), gathered) > UNSETTLED and len(draws.members) < _MOST_SWEEPS:
            draws = sampler.run(_SWEEPS)
            gathered = credible_sets(draws, pool, level)
        listed, member = self._listed[pool.member >= 0], pool.member[pool.member >= 0]
        chances = (probabilities(draws, len(pool)) / pool.copies)[member]
        sets = {}
        for found in gathered:
            inside = np.flatnonzero(np.isin(member, found))
            lead = listed[inside[np.lexsort((listed[inside], -chances[inside]))[0]]]
            sets[int(lead)] = listed[inside]
        leads = _confirmed(self.candidates, list(sets))
        self.leads = np.array(leads, dtype=np.int64)
        self._move_to(draws)

        probability, signal = np.zeros(width), np.zeros(width, dtype=np.int64)
        probability[groups.columns(listed)] = np.repeat(chances, groups.widths[listed])
        for number, lead in enumerate(leads, 1):
            signal[groups.columns(sets[lead])] = number
        is_lead = np.isin(np.arange(width), groups.columns(leads))
        sizes = np.full((3, taus, width), np.nan)
        if leads:
            columns, is_quoted = _acting(replace(self.candidates, groups=parts), groups, leads)
            x = self.candidates.problem.x.take(columns)
            sizes[..., columns] = np.where(is_quoted, effects(self._likelihood, x, level), np.nan)
        return Signals(probability, signal, is_lead, sizes, drift(draws, len(pool), gathered))


def _confirmed(candidates: Candidates, leads: list[int]) -> list[int]:
    """Return the leads that the adjusted test bears out given one another, the strongest first.

    The test is exact where the likelihood is not, as for a column that rests on a few outliers.
    """
    while leads:
        model = AdjustedTests(candidates, leads)
        leads = model.chosen[np.argsort(-model.inside().strength, kind="stable")].tolist()
        failing = (lead for lead in leads[::-1] if not model.passes(lead, _BEYOND_NOISE))
        if (weakest := next(failing, None)) is None:
            return leads if any(model.passes(lead, LEVEL) for lead in leads) else []
        leads.remove(weakest)
    return leads


def _acting(parts: Candidates, groups: Groups, leads: list[int]) -> tuple[Ints, Mask]:
    """Return the columns through which the leads act, and mark those that have a slope to quote.

    An auto() column acts as a line, unless its curved part passes the adjusted test.
    """
    inside = np.flatnonzero(np.isin(parts.groups.first, groups.columns(leads)))
    curved = inside[inside >= len(groups)].tolist()
    if curved:
        model = AdjustedTests(parts, leads + curved)
        curved = [part for part in curved if model.passes(part, LEVEL)]
    bent = parts.groups.columns(curved)
    straight = [lead for lead in leads if not np.isin(groups.columns([lead]), bent).any()]
    columns = parts.groups.columns(leads + curved)
    return columns, np.isin(columns, parts.groups.columns(straight))
