"""Which way of estimating a covariance is used, and when it holds."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from .. import limits
from ..core.arrays import Ints
from ..errors import PlaqrError, count, warn
from ..estimation.evidence.calibration import Dependence, dependence_of
from ..estimation.record import Record, TrainingData
from ..formula.literals import choice, whole
from ..formula.options import per_row
from ..tables.values import label_codes, per_row_values

IGNORES_KINSHIP = (
    "These errors, intervals and p-values do not allow for kinship: they take the rows as "
    "unrelated, and may be far too small. The candidates' tests and effects in scan() and "
    "signals() allow for it."
)


@dataclass(frozen=True)
class Method:
    """How a covariance is estimated.

    Attributes
    ----------
    name
        ``"boot"``, ``"nid"``, ``"ker"`` or ``"sandwich"``.
    split
        Whether the model is selected on one half of the rows and estimated on the other.
    debiased
        Whether each feature is estimated by itself, beside the columns that predict it.
    cluster
        A column's name or a label per row, or None.
    draws, seed
        For the bootstrap and the split.
    are_draws_given
        Whether the user set the number of draws.
    may_fall_back
        Whether the bootstrap takes over if a sandwich's densities turn out unsound.
    ignores_kinship
        Whether the rows are related, which no covariance allows for.
    block
        Under ``time=``, the number of periods over which the rows are taken as dependent.
    omissions, doubts
        Once it has been used: why some errors are missing, and why others may be far too small.
    focus
        The positions of the only features that are asked for, if any. Warnings concern these.
    """

    name: str
    split: bool
    debiased: bool
    cluster: Any
    draws: int
    seed: int
    are_draws_given: bool
    may_fall_back: bool
    ignores_kinship: bool = False
    block: int | None = None
    omissions: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    focus: tuple[int, ...] | None = None

    @property
    def is_independent(self) -> bool:
        """Whether the rows are taken as independent."""
        return self.cluster is None and self.block is None


def choose_method(
    record: Record,
    method: str | None = None,
    cluster: Any = None,
    draws: int | None = None,
    seed: int | None = None,
    *,
    may_debias: bool = False,
    is_focused: bool = False,
) -> Method:
    """Check a user's arguments and fill in the defaults, or refuse a fit that allows no inference.

    ``record`` is the fit. ``method``, ``cluster``, ``draws`` and ``seed`` are as in `Fit.infer`.
    ``may_debias`` says that the caller needs no covariance between features, and ``is_focused``
    that it wants only some of them.
    """
    if record.audit.restricted:
        raise PlaqrError(
            "Inference is not valid under constraints on coefficients: where one may bind, "
            "estimates are not asymptotically normal and the bootstrap fails too. Fit without them "
            "to infer."
        )
    record.require_sparse(
        "Inference", "Use penalty=scad for effects, or predict_interval() for predictions."
    )
    names = record.loss.sandwiches
    # Only a piecewise linear loss needs densities, which take many rows to estimate well.
    sandwich_will_do = not record.loss.is_piecewise_linear or record.audit.plan.sandwich
    sandwich_will_do |= is_focused and method is None and record.audit.plan.sparse_solver
    cluster = record.recipe.options.cluster if cluster is None else per_row("cluster", cluster)
    sandwich_will_do &= cluster is None and record.audit.block is None
    default = names[0] if sandwich_will_do and draws is None else "boot"
    if record.audit.plan.kernel_sandwich and draws is None:
        default = names[-1]
    if record.audit.n_censored:
        if isinstance(method, str) and method in names:
            raise PlaqrError(
                f"method={method!r} leaves out the error of estimating the censoring of Surv(), so "
                "its intervals would be wrong. Use method='boot', the default."
            )
        names, default = (), "boot"
    # These two say which model is estimated, and leave the covariance to the default.
    schemes = ("split", "debiased") if may_debias else ("split",)
    asked = None if method is None else choice(*names, "boot", *schemes)("method", method)
    name = default if asked in (None, *schemes) else str(asked)
    if name != "boot" and draws is not None:
        raise PlaqrError(f"draws belongs to method='boot', not {name!r}. Use that.")
    return Method(
        name=name,
        split=asked == "split",
        debiased=asked == "debiased",
        cluster=cluster,
        draws=400 if draws is None else whole(20, limits.REPEATS)("draws", draws),
        seed=record.seed(seed),
        are_draws_given=draws is not None,
        may_fall_back=name == "nid" and asked != name,
        ignores_kinship=record.recipe.options.has_kinship,
        block=record.audit.block,
    )


def dependence_for(record: Record, method: Method) -> Dependence:
    """Return how the rows of a fit depend on one another, under the clusters of a ``method``."""
    (table, rows), clusters = record.data("Inference"), None
    if method.cluster is not None:
        clusters = label_codes(table, method.cluster, rows, "cluster")
    # The first draw has the stream of the seed alone, and would repeat survival times that were
    # simulated as exponentials from it. Other fits keep the draws that they have always had.
    seed = method.seed + 2**60 * bool(record.audit.n_censored)
    return dependence_of(len(rows), clusters, seed, record.times(rows), method.block)


def focused(record: Record, method: Method, features: Ints) -> Method:
    """Return the ``method`` for a user who asks only about some of a fit's ``features``."""
    method = replace(method, focus=tuple(features.tolist()))
    # Many small levels spoil the densities of "nid", and make each draw a long solve. The kernel's
    # are rough for one level, but sound for an effect that the levels share.
    if method.may_fall_back and record.audit.plan.sparse_solver:
        return replace(method, name="ker")
    return method


def labelled(record: Record, cluster: Any) -> Record:
    """Return a fit without the rows that lack a ``cluster``, unless its ``na`` refuses that."""
    if cluster is None or record.recipe.options.na == "raise":
        return record
    table, rows = record.data("Inference")
    lacks = per_row_values(table, per_row("cluster", cluster), "cluster").isna().to_numpy()[rows]
    if lacks.all() or not lacks.any():  # the first is refused when the labels are read
        return record
    warn(
        f"Missing values: inference dropped {lacks.sum():,} of {count(len(rows), 'row')} (missing "
        "in 'cluster')."
    )
    record = replace(record, training=TrainingData(table, rows[~lacks]))
    return record.audited(n_used=int((~lacks).sum()))


def caveat(record: Record, method: Method) -> str:
    """Return the note that tells a user which model the inference is about, and when it holds."""
    note = _on_selection(record, method)
    if record.path.smoothing is not None:
        note = (
            f"{note.replace('an unpenalized model', 'the whole model')} The curves keep their "
            "roughness penalty, and intervals allow for its bias on average."
        )
    if reason := record.constraint:
        note += (
            f" It is that of the free fit, without {reason}. The ends of bands are then put in "
            "order (rearranged), and hold the constrained fit."
        )
    if method.block is not None:
        note = f"{note} {dependence_for(record, method).note}"
    return " ".join([note, *method.doubts, *[IGNORES_KINSHIP] * method.ignores_kinship])


def kinship_note(record: Record) -> dict[str, str]:
    """Warn if a fit's rows are related, and return the attribute that says so in a result."""
    if not record.recipe.options.has_kinship:
        return {}
    warn(IGNORES_KINSHIP)
    return {"note": IGNORES_KINSHIP}


def _on_selection(record: Record, method: Method) -> str:
    options = record.recipe.options
    if method.split:
        halves = "one random half of the rows and estimated on the other"
        if dependence_for(record, method).serial:
            halves = "the first half of the periods and estimated on the second"
            halves += "" if method.cluster is None else ", each in its own half of the clusters"
        return (
            f"The model was selected on {halves}, so the oracle property is not assumed. Its "
            "features may differ from the full fit's."
        )
    if not record.is_penalized and record.path.kept.all():
        return "Inference on an unpenalized model."
    if method.debiased and method.focus is not None:
        return (
            "The variable's terms are estimated without a penalty, beside the selected features "
            "and those that predict it, so the oracle property is not assumed."
        )
    if method.debiased:
        return (
            "Each feature is estimated without a penalty, beside the selected features and those "
            "that predict it, so the oracle property is not assumed. For a feature that is shown "
            "because it was selected, judge by p_adjusted: the strongest of many is overestimated."
        )
    lacks = ""
    if not options.penalty_kind.has_oracle_property:
        lacks = f", which penalty={options.penalty} lacks"
    return (
        "Inference on the selected model, refitted without its penalty. It is valid under the "
        f"oracle property{lacks}; method='split' does not assume that."
    )
