"""What each subcommand does."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..api.fit import load, unwrap
from ..api.model import Model, fit
from ..datasets import birthweight
from ..display.describe import inflation_text, tau_name
from ..display.gwas_ssf import ssf_paths, write_ssf
from ..display.text_table import TextTable, columns_csv
from ..errors import PlaqrError, listing
from ..estimation.evidence.scan import LEVEL
from ..files import atomically, writable
from ..formula.options import check_keywords
from ..formula.parse import parse
from ..results.scans import minus_log10_p
from ..results.unreached import without_unreached
from ..tables.anndata_files import is_h5ad
from ..tables.convert import as_table
from ..tables.expression import as_samples
from ..tables.group_labels import read_group_labels
from ..tables.join import join_expression
from ..tables.kinship_files import kinship_files
from ..tables.plink import VARIANT_LABELS, files_of, is_fileset
from ..tables.read import read_file
from ..tables.study import read_study

_PLINK_FILES = {"pheno": "PHENO", "covar": "COVAR"}  # and the stems of their columns' names
_IMAGES = (".png", ".pdf", ".svg")
_LAST_COLUMNS = {"estimate", "se", "heritability", "frequency", *VARIANT_LABELS}


def run(args: argparse.Namespace) -> None:
    """Run the subcommand that some parsed arguments name."""
    _check_arguments(args)
    {"fit": _fit, "demo": _fit, "predict": _predict, "scan": _scan}[args.command](args)


def _check_arguments(args: argparse.Namespace) -> None:
    """Refuse, before any work, a flag without effect or an output that would destroy a file."""
    given = {name: v for name, v in vars(args).items() if v is not None and v is not False}
    needs = {"id": "expression", "save_data": "save", "partitions": "report", "draws": "report"}
    for flag, needed in needs.items():
        if flag in given and needed not in given:
            raise PlaqrError(f"--{flag.replace('_', '-')} has no effect without --{needed}.")
    if "data" in given:
        _check_reading(given)
    inputs = [
        given[k] for k in ("data", "expression", "groups", "fit", *_PLINK_FILES) if k in given
    ]
    inputs += [file for path in inputs for file in files_of(path)]
    outputs = [given[k] for k in ("report", "save", "coef", "output", "plot") if k in given]
    if "formula" in given:
        options = {**parse(_formula(args)).options, **_kinship(args)}
        if isinstance(options.get("kinship"), str):
            inputs += kinship_files(options["kinship"])
        if "ssf" in given:
            outputs += ssf_paths(args.ssf, list(options.get("tau", [0.5])))
    if "plot" in given and Path(args.plot).suffix.lower() not in _IMAGES:
        raise PlaqrError(f"--plot must end in one of {listing(_IMAGES)}; got {args.plot}.")
    taken = [Path(path).expanduser().resolve() for path in inputs]
    for path in outputs:
        if writable(path) in taken:
            raise PlaqrError(f"{path} is already an input or an output. Name another file.")
        taken.append(writable(path))


def _check_reading(given: dict[str, Any]) -> None:
    """Refuse the flags that do not go with the kind of DATA."""
    is_plink, files = is_fileset(given["data"]), sorted(given.keys() & _PLINK_FILES)
    if files and not is_plink:
        raise PlaqrError(
            f"--{files[0]} goes with PLINK's genotypes, and there is no {given['data']}.bed. Give "
            "their prefix as DATA."
        )
    if files and "expression" in given:
        raise PlaqrError(
            f"--{files[0]} and --expression cannot be combined. Join those files first."
        )
    if files and (flags := sorted(given.keys() & {"sheet", "sep", "decimal"})):
        raise PlaqrError(f"--{flags[0]} has no effect on PLINK's files. Remove it.")


def _read_data(args: argparse.Namespace, text: Collection[str] = ()) -> Any:
    """Return the data that the arguments name. The columns in ``text`` are read as text."""
    if args.command == "demo":
        print("Simulated data: no real birth or gene.\n")
        return birthweight()
    if is_fileset(args.data) and args.expression is None:
        files = {stem: path for flag, stem in _PLINK_FILES.items() if (path := vars(args)[flag])}
        return read_study(args.data, files, text, args.encoding)
    if is_h5ad(args.data) and args.expression is None:
        return args.data
    shared = {"encoding": args.encoding, "decimal": args.decimal}
    # A shell passes --sep '\t' as a backslash and a t.
    sep = "\t" if args.sep == "\\t" else args.sep
    data = read_file(args.data, text, sheet=args.sheet, sep=sep, **shared)
    if args.expression is None:
        return as_samples(data)
    matrix = args.expression
    if not (is_fileset(matrix) or is_h5ad(matrix)):  # whose rows are known to be the samples
        matrix = read_file(matrix, text, **shared)
    return as_table(join_expression(data, matrix, on=args.id))


def _formula(args: argparse.Namespace) -> str:
    # Under an ASCII locale, Python leaves the other bytes of an argument undecoded.
    return str(args.formula.encode(errors="surrogateescape").decode(errors="replace"))


def _kinship(args: argparse.Namespace) -> dict[str, Any]:
    given = getattr(args, "kinship", None)
    return {} if given is None else check_keywords({"kinship": given})


def _keywords(args: argparse.Namespace) -> dict[str, Any]:
    """Return the options that are given as flags."""
    if getattr(args, "groups", None) is None:
        return _kinship(args)
    if not (wanted := [lin.groups for lin in parse(_formula(args)).penalized if lin.groups]):
        raise PlaqrError("--groups has no effect without a term like lin(genes*, groups=pathway).")
    return {"groups": read_group_labels(args.groups, wanted, args.encoding), **_kinship(args)}


def _fit(args: argparse.Namespace) -> None:
    """Run ``plaqr fit`` or ``plaqr demo``: fit, write any files, and print the summary."""
    result = fit(_formula(args), _read_data(args), **_keywords(args))
    if args.save:
        result.save(args.save, data=args.save_data)
    if args.coef:
        summary = result.summary()
        writers = {".md": summary.to_markdown, ".tex": summary.to_latex}
        writers.get(Path(args.coef).suffix.lower(), summary.to_csv)(args.coef)
    if args.report:
        effort = {k: v for k in ("partitions", "draws") if (v := getattr(args, k)) is not None}
        title = "Simulated birth weights" if args.command == "demo" else None
        result.report(args.report, title=title, **effort)
    print(result)


def _predict(args: argparse.Namespace) -> None:
    """Run ``plaqr predict``: write a saved fit's quantiles for new rows as CSV."""
    saved = load(args.fit, trusted=args.trusted)
    data = _read_data(args, unwrap(saved, "FIT").predictor.origins.text)
    predicted = saved.predict(data, rearrange=args.rearrange)
    header = ["obs", *map(tau_name, predicted["tau"].to_numpy().tolist())]
    labels: list[Any] = [
        " ".join(map(str, name)) if isinstance(name, tuple) else "" if pd.isna(name) else name
        for name in predicted.indexes["obs"]
    ]
    rows = zip(labels, predicted.to_numpy().tolist(), strict=True)
    _write(args, [TextTable(header, [[label, *values] for label, values in rows]).csv()])


def _scan(args: argparse.Namespace) -> None:
    """Run ``plaqr scan``: write the test of every candidate as CSV, the strongest first."""
    found = Model(_formula(args), _read_data(args), **_keywords(args)).scan()
    sizes = {dim: found.sizes[dim] for dim in ("feature", "tau")}
    # Scripts may read the first columns by position, so the effects and variants come last.
    headings = sorted(dict.fromkeys([*sizes, *found.variables]), key=_LAST_COLUMNS.__contains__)
    columns = {str(k): found.variables[k].set_dims(sizes).to_numpy().ravel() for k in headings}
    strength = minus_log10_p(found).T.ravel()
    order = np.lexsort([-strength, columns["p_value"], columns["p_adjusted"]])
    _write(args, columns_csv(columns, order))
    if args.plot:
        _plot(without_unreached(found), args.plot)
    if args.ssf:
        print(f"Wrote {listing(write_ssf(found, args.ssf), 10)} as GWAS-SSF.", file=sys.stderr)
    for tau in found.attrs.get("unreached", []):
        print(f"{tau_name(tau)}: not reached, so not tested", file=sys.stderr)
    found = without_unreached(found)
    adjusted = dict(zip(map(tau_name, found.indexes["tau"]), found["p_adjusted"], strict=True))
    if "p_adjusted_joint" in found:
        adjusted["jointly"] = found["p_adjusted_joint"]
    for heading, p in adjusted.items():
        names = found["feature"][p <= LEVEL].to_numpy().tolist()
        verdict = listing(names, 10) if names else "none"
        print(f"{heading}: adjusted p <= {LEVEL:g} for {verdict}", file=sys.stderr)
    if inflation := inflation_text(found):
        print(f"Inflation: {inflation}", file=sys.stderr)
    if "heritability" in found:
        shares = (f"{h:.2f} at {tau_name(t)}" for t, h in found["heritability"].to_series().items())
        print(f"Heritability of the scores: {', '.join(shares)}", file=sys.stderr)
    if any((p <= LEVEL).any() for p in adjusted.values()):
        print("One that passes may stand for another that it is correlated with.", file=sys.stderr)


def _plot(found: xr.Dataset, path: str) -> None:
    from matplotlib.figure import Figure

    from ..display.plots.manhattan import scan_figure

    figure = Figure(layout="constrained")
    scan_figure(found.indexes["tau"].tolist(), found, LEVEL, figure)
    with atomically(path) as temporary:
        figure.savefig(temporary, format=Path(path).suffix.lower()[1:], dpi=150)


def _write(args: argparse.Namespace, pieces: Iterable[str]) -> None:
    if args.output:
        with atomically(args.output) as temporary, temporary.open("wb") as file:
            file.writelines(piece.encode(errors="backslashreplace") for piece in pieces)
    else:
        sys.stdout.writelines(pieces)
