"""Turn terms into columns, keeping what was learned as plain data that can be saved."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Floats, Mask
from ...core.tolerances import ROUNDING
from ...errors import PlaqrError, count, listing
from ...formula.recipe import UserCode
from ...formulaic_api import Coding, Term, code_terms, is_categorical, recoded, unwrapped
from ...limits import check_cells, check_levels
from ...tables.times import to_days
from ...tables.values import check_factor, is_numeric
from .algebra import label_of
from .evaluation import Evaluation
from .levels import across_types, note_on_spellings
from .names import columns_in, decode, encode, in_c
from .other_rows import reads_other_rows
from .safety import require_known
from .sparse_terms import code_sparsely
from .term_matrices import blanked, is_wide


@dataclass(frozen=True)
class Probe:
    """A few made-up rows, and the (row, column) matrix that each term gave for them when saved.

    ``values`` goes by a column's encoded name, and ``expected`` by a term's position.
    """

    values: dict[str, list[Any]]
    expected: dict[int, Floats]

    def frame(self) -> pd.DataFrame:
        """Return the made-up rows."""
        return pd.DataFrame(self.values)


@dataclass(frozen=True)
class Expressions:
    """Terms with the state learned from the training rows.

    Attributes
    ----------
    codings
        How each term became columns.
    transforms
        What each call of a transform such as ``scale`` learned, by its code.
    levels
        The levels of each categorical factor, by its code.
    numeric
        The data's columns that were read as numbers.
    plain_python
        Whether the code is run as it was for format version 1; see `Evaluation`.
    probe
        In a fit that was loaded, what the terms must still give.
    dates
        The time zone of each column of dates that is read as days, as `zone_of` gives it.
    """

    codings: list[Coding]
    transforms: dict[str, Any]
    levels: dict[str, list[Any]]
    numeric: list[str]
    plain_python: bool = False
    probe: Probe | None = None
    dates: dict[str, str] = field(default_factory=dict)

    def replay(
        self,
        which: Sequence[int],
        frame: pd.DataFrame,
        code: UserCode,
        *,
        strict: bool = True,
        may_be_sparse: bool = False,
    ) -> list[Any]:
        """Return the (row, column) matrices of the terms at the positions ``which``.

        ``frame`` comes from `frame_for`, and ``code`` has the user's functions. An unseen level is
        an error if ``strict``, and otherwise makes its row NaN. If ``may_be_sparse``, see `learn`.
        """
        codings = [self.codings[at] for at in which]
        terms, state = [coding.term for coding in codings], deepcopy(self.transforms)
        factors = _evaluate(terms, frame, code, state, self.plain_python)
        relearned = [decode(call) for call in state if _has_grown(state, self.transforms, call)]
        if relearned:
            raise _unrepeatable(relearned)
        if self.probe is not None:
            self._check_probe(self.probe, [at for at in which if at in self.probe.expected], code)
        wide = [may_be_sparse and self.is_wide(at, len(frame)) for at in which]
        frame = _in_days(frame, terms, self.dates)
        return _to_columns(terms, frame, factors, self.levels, strict, wide, codings=codings)[2]

    def reading_other_rows(
        self, terms: list[Term], frame: pd.DataFrame, code: UserCode
    ) -> list[str]:
        """Name the factors of some ``terms`` that read other rows. The rest is as in `replay`."""
        state = deepcopy(self.transforms)
        factors = _evaluate(terms, frame, code, state, self.plain_python)
        return _reading_other_rows(factors, frame, code, state)

    def is_wide(self, at: int, rows: int) -> bool:
        """Whether the term at this position is better held as a sparse matrix of so many rows."""
        coding = self.codings[at]
        return is_wide(rows, len(coding.columns)) and any(c in self.levels for c, _ in coding.term)

    def _check_probe(self, probe: Probe, which: list[int], code: UserCode) -> None:
        """Refuse the terms ``which`` if they no longer give what they gave when they were saved."""
        unchecked = replace(self, probe=None)
        matrices = unchecked.replay(which, probe.frame(), code, strict=False) if which else []
        for at, matrix in zip(which, matrices, strict=True):
            expected = probe.expected[at]
            size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
            if not np.allclose(
                matrix, expected, rtol=ROUNDING, atol=ROUNDING * size, equal_nan=True
            ):
                raise _unrepeatable([label_of(self.codings[at].term)])


def _has_grown(state: dict[str, Any], before: dict[str, Any], call: str) -> bool:
    """Whether a transform's ``call`` added to its saved state, and so learned from new rows."""
    return call not in before or state[call].keys() != before[call].keys()


def _unrepeatable(labels: list[str]) -> PlaqrError:
    return PlaqrError(
        f"{listing(labels)} no longer gives the columns that the model was fitted to: formulaic, "
        "or a function that the term calls, has changed since the fit was saved. Fit the model "
        "again, or go back to the versions that saved it."
    )


def learn(
    terms: list[Term],
    frame: pd.DataFrame,
    code: UserCode,
    notes: list[str],
    *,
    full_rank: bool,
    like: Expressions | None,
    dates: dict[str, str],
) -> tuple[Expressions, list[Any]]:
    """Evaluate terms on the training rows.

    Parameters
    ----------
    terms, frame
        The terms, and the columns that they read, from `frame_for`.
    code
        The user's functions.
    notes
        Warnings are added to it.
    full_rank
        Whether to drop the reference levels that earlier terms span.
    like
        The same terms as learned from all rows, which lend their levels and the state of their
        transforms. Without it the terms are new, and are checked for likely mistakes.
    dates
        As in `Expressions`.

    Returns
    -------
    tuple
        What was learned, and each term's (row, column) matrix. That of a wide factor is sparse, and
        a NaN anywhere in one of its rows stands for all.
    """
    state = {} if like is None else deepcopy(like.transforms)
    factors = _evaluate(terms, frame, code, state, plain_python=False)
    given, frame = frame, _in_days(frame, terms, dates)
    if like is None:
        for name in _factors_of(terms, "lookup"):
            if not is_numeric(frame[name]):
                check_factor(frame[name], decode(name))
    wide = _check_size(terms, frame, factors)
    known = {} if like is None else like.levels
    codings, levels, matrices = _to_columns(terms, frame, factors, known, True, wide, full_rank)
    if like is None:
        notes += _doubts(factors, given, code, state)
        listed = {name for text, f in factors.items() if f.levels for name in columns_in(text)}
        for name in dict.fromkeys(_factors_of(terms, "lookup") + in_c(factors)):
            if decode(name) not in listed and name in frame and not is_numeric(frame[name]):
                notes += filter(None, [note_on_spellings(frame[name], decode(name))])
    numeric = [decode(str(name)) for name, column in given.items() if is_numeric(column)]
    return Expressions(codings, state, levels, numeric, dates=dates), matrices


def _in_days(frame: pd.DataFrame, terms: list[Term], dates: dict[str, str]) -> pd.DataFrame:
    """Return a frame with days for the ``dates`` that are ``terms`` by themselves."""
    names = {code: decode(code) for code in _factors_of(terms, "lookup") if decode(code) in dates}
    days = {code: to_days(frame[code], name, dates[name]) for code, name in names.items()}
    return frame.assign(**days) if days else frame


def column_labels(coding: Coding) -> list[str]:
    """Return the names of a term's columns, with the data's own names restored."""
    # The longest code is tried first, since a shorter one may be part of it.
    codes = sorted((code for code, _ in coding.term), key=len, reverse=True)
    pattern = "|".join(map(re.escape, codes))
    return [re.sub(pattern, lambda match: decode(match.group()), name) for name in coding.columns]


def _factors_of(terms: Sequence[Term], kind: str) -> list[str]:
    """Return the code of each distinct factor of one ``kind``, "lookup" or "python"."""
    return list(dict.fromkeys(code for term in terms for code, method in term if method == kind))


@contextmanager
def _blaming(labels: list[str]) -> Iterator[None]:
    """Turn any failure within the block into an error that names the terms ``labels``."""
    try:
        yield
    except (PlaqrError, MemoryError, Warning):  # a warning is raised only if the user asks
        raise
    except Exception as error:  # a formula is code, so anything can be raised
        reason = decode(str(error)).rstrip(".")
        advice = "Check the term and its columns' types."
        if "truth value" in reason:
            advice = "Join conditions with & or |, and compare columns with pmin() or pmax()."
        raise PlaqrError(f"Could not evaluate {listing(labels)}: {reason}. {advice}") from error


def _evaluate(
    terms: list[Term],
    frame: pd.DataFrame,
    code: UserCode,
    state: dict[str, Any],
    plain_python: bool,
) -> dict[str, Evaluation]:
    """Run each factor of ``terms`` that is more than a column's name, and return them by code.

    ``code`` has the user's functions. ``frame``, ``state`` and ``plain_python`` are as in
    `Evaluation`.
    """
    factors, width = {}, 0
    for text in _factors_of(terms, "python"):
        if not code.trusted:
            require_known(text)
        with _blaming([decode(text)]):
            factors[text] = Evaluation(text, frame, code.functions, state, plain_python)
        width += _stored_width(factors[text].values)
        check_cells(len(frame), width)
    return factors


def _stored_width(values: Any) -> int:
    """Return the number of columns that a factor's values take up, before any dummies are made."""
    values = unwrapped(values)
    return len(values) if isinstance(values, dict) else math.prod(np.shape(values)[1:])


def _factor_values(
    terms: list[Term], frame: pd.DataFrame, factors: dict[str, Evaluation]
) -> dict[str, Any]:
    """Return the values of every factor by its code, whether it is a column or was evaluated."""
    columns = {name: frame[name] for name in _factors_of(terms, "lookup")}
    return columns | {text: factor.values for text, factor in factors.items()}


def _check_size(
    terms: list[Term], frame: pd.DataFrame, factors: dict[str, Evaluation]
) -> list[bool]:
    """Count the columns that ``terms`` will become, before any dummy is made.

    ``frame`` and ``factors`` are as in `_to_columns`. Mark the terms that will be sparse.
    """
    widths, has_levels = {}, set()
    for text, values in _factor_values(terms, frame, factors).items():
        with _blaming([decode(text)]):
            levels = factors[text].levels if text in factors else None
            if is_categorical(values):
                has_levels.add(text)
            if levels is not None:
                widths[text] = len(levels)
            elif is_categorical(values):
                widths[text] = pd.Series(unwrapped(values)).nunique()
            else:
                widths[text] = _stored_width(values)
    totals = [math.prod(widths.get(text, 1) for text, _ in term) for term in terms]
    filled = [math.prod(widths.get(t, 1) for t, _ in term if t not in has_levels) for term in terms]
    sizes = [total // max(number, 1) for total, number in zip(totals, filled, strict=True)]
    # A level for nearly every row is a mistake, which the limit on dense cells should stop.
    wide = [is_wide(len(frame), size) and 2 * size <= len(frame) for size in sizes]
    columns = int(np.where(wide, filled, np.array(totals, dtype=float)).sum())
    check_cells(len(frame), columns, copies=2)  # formulaic makes each column, and then joins them
    check_levels(sum(totals))
    return wide


def _to_columns(
    terms: list[Term],
    frame: pd.DataFrame,
    factors: dict[str, Evaluation],
    levels: dict[str, list[Any]],
    strict: bool,
    wide: list[bool],
    full_rank: bool = True,
    codings: list[Coding] | None = None,
) -> tuple[list[Coding], dict[str, list[Any]], list[Any]]:
    """Code evaluated factors as columns, and return what `code_terms` does.

    Parameters
    ----------
    terms, frame, factors
        The terms, the columns that they read, and the result of `_evaluate`.
    levels, full_rank, codings
        As in `code_terms`.
    strict
        Whether an unseen level is an error. If not its row is NaN, as for a missing level.
    wide
        Marks the terms that are to be sparse.
    """
    values, unknown = _factor_values(terms, frame, factors), {}
    for text in [text for text in values if is_categorical(values[text])]:
        known = levels.get(text, factors[text].levels if text in factors else None)
        with _blaming([decode(text)]):
            values[text], unknown[text] = _match_levels(text, values[text], known, strict)
    with _blaming([label_of(term) for term in terms]), np.errstate(all="ignore"):
        coder = partial(code_sparsely, wide=wide) if any(wide) else code_terms
        found, levels, matrices = coder(
            terms, values, len(frame), levels, full_rank=full_rank, codings=codings
        )
    for at, term in enumerate(terms):
        for text in (text for text, _ in term if text in unknown):
            matrices[at] = blanked(matrices[at], unknown[text])
    return found, levels, matrices


def _match_levels(
    text: str, values: Any, known: list[Any] | None, strict: bool
) -> tuple[Any, Mask]:
    """Return a factor's ``values`` with only ``known`` levels, and mark the rows that had none.

    The marked rows hold the first level, for the caller to blank. ``known`` is None while the
    levels are being learned. If ``strict``, an unseen level is an error that names the code
    ``text``.
    """
    given = pd.Series(unwrapped(values))
    if known is None:
        return values, given.isna().to_numpy()
    given = given.astype(object)
    codes = pd.Index(known, dtype=object).get_indexer(pd.Index(given, dtype=object))
    if unseen := list(given[codes < 0].dropna().unique()):
        retyped = across_types(unseen, known, decode(text))
        if strict:
            kinds = ", and numbers do not match text" if retyped else ""
            raise PlaqrError(
                f"{decode(text)} has the level {listing(unseen)} in "
                f"{count(int((codes < 0).sum()), 'row')}, but the model knows only "
                f"{listing(known)}{kinds}. Recode or remove those rows."
            )
        codes[codes < 0] = [retyped.get(level, -1) for level in given[codes < 0]]
    # formulaic warns of other levels, and its warning cannot be silenced safely in a thread.
    matched = pd.Series(pd.Categorical.from_codes(np.maximum(codes, 0), known))
    return recoded(values, matched), codes < 0


def _doubts(
    factors: dict[str, Evaluation], frame: pd.DataFrame, code: UserCode, state: dict[str, Any]
) -> list[str]:
    """Return warnings for the ``factors`` that read other rows or test undefined values.

    Some are run again on parts of ``frame``, with the user's ``code`` and a copy of ``state``.
    """
    notes, dependent = [], _reading_other_rows(factors, frame, code, state)
    for text, factor in factors.items():
        if factor.undefined:
            notes.append(
                f"{decode(text)!r} tests a value that is undefined in "
                f"{count(factor.undefined, 'row')}, and those rows were kept. Check the term."
            )
    if dependent:
        notes.append(
            f"{listing(dependent)} depends on other rows, so predict() works it out afresh from "
            "whatever rows it is given. Use center() or scale(), or compute the column beforehand."
        )
    return notes


def _reading_other_rows(
    factors: dict[str, Evaluation], frame: pd.DataFrame, code: UserCode, state: dict[str, Any]
) -> list[str]:
    """Name the ``factors`` whose value in a row depends on others. The rest is as in `_doubts`."""
    dependent = []
    for text, factor in factors.items():
        again = partial(Evaluation, text, functions=code.functions, state=deepcopy(state))
        if reads_other_rows(factor, frame[[encode(name) for name in columns_in(text)]], again):
            dependent.append(decode(text))
    return dependent
