"""The ``plaqr`` command. Results go to stdout; progress, warnings and errors go to stderr."""

from __future__ import annotations

import argparse
import io
import os
import sys
import warnings
from collections.abc import Collection, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .api.fit import load, unwrap
from .api.model import Model, fit
from .datasets import birthweight
from .display.describe import inflation_text, tau_name
from .display.gwas_ssf import ssf_paths, write_ssf
from .display.text_table import TextTable, frame_csv
from .errors import PlaqrError, PlaqrWarning, listing
from .estimation.evidence.scan import LEVEL
from .files import atomically, writable, write_text
from .formula.options import check_keywords
from .formula.parse import parse
from .results.scans import minus_log10_p
from .tables.anndata_files import is_h5ad
from .tables.convert import as_table
from .tables.expression import as_samples
from .tables.group_labels import read_group_labels
from .tables.join import join_expression
from .tables.kinship_files import kinship_files
from .tables.plink import VARIANT_LABELS, files_of, is_fileset
from .tables.read import read_file
from .tables.study import read_study

_DEMO = "bw ~ lin(genes*) + s(age) | tau=[0.1,0.3,0.5], penalty=scad"
_DATA = "a file of data, such as CSV or Excel, or the prefix of PLINK's .bed, .bim and .fam"
_PLINK_FILES = {"pheno": "PHENO", "covar": "COVAR"}  # and the stems of their columns' names
_IMAGES = (".png", ".pdf", ".svg")
_LAST_COLUMNS = {"estimate", "se", "heritability", "frequency", *VARIANT_LABELS}


def _parser() -> argparse.ArgumentParser:
    reading = argparse.ArgumentParser(add_help=False)
    add = reading.add_argument_group("reading data").add_argument
    add("--pheno", metavar="F", help="PLINK's file of phenotypes, matched by FID and IID")
    add("--covar", metavar="F", help="PLINK's file of covariates, matched by FID and IID")
    add("--expression", metavar="F", help="a genes x samples file to join by sample id")
    add("--id", metavar="COLUMN", help="the column of DATA that holds the sample ids")
    add("--sheet", help="the Excel sheet of DATA")
    add("--encoding", help="the encoding of text files, if it is not detected")
    add("--sep", help="the separator of DATA, if it is not detected")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,")

    grouping = argparse.ArgumentParser(add_help=False)
    grouping.add_argument("--groups", metavar="F", help="a table of the labels for lin(groups=)")
    grouping.add_argument(
        "--kinship",
        nargs="?",
        const="true",
        metavar="F",
        help="allow for relatives: by the genotypes, or by a matrix from PLINK, GCTA or GEMMA",
    )

    writing = argparse.ArgumentParser(add_help=False)
    add = writing.add_argument_group("writing results").add_argument
    add("--report", metavar="F", help="write an HTML report")
    add("--partitions", metavar="N", type=int, help="the report's random splits (20, or fewer)")
    add("--draws", metavar="N", type=int, help="the report's draws for its QQ plot (50)")
    add("--save", metavar="F", help="save the fit as netCDF")
    add("--save-data", action="store_true", help="keep the training data in the saved fit")
    add("--coef", metavar="F", help="write the coefficients as CSV, or as .md or .tex")

    parser = argparse.ArgumentParser(prog="plaqr", description="Sparse quantile regression.")
    parser.add_argument("--version", action="version", version=version("plaqr_formula"))
    command = parser.add_subparsers(dest="command", required=True).add_parser
    sub = command("fit", parents=[reading, grouping, writing], help="fit a formula to a data file")
    sub.add_argument("formula", metavar="FORMULA", help=f"in single quotes, such as '{_DEMO}'")
    sub.add_argument("data", metavar="DATA", help=_DATA)
    sub.set_defaults(run=_fit)
    sub = command("predict", parents=[reading], help="predict quantiles from a saved fit")
    sub.add_argument("fit", metavar="FIT", help="a file written by --save")
    sub.add_argument("data", metavar="DATA", help="the rows to predict")
    sub.add_argument("-o", "--output", metavar="F", help="write the CSV here, not to stdout")
    sub.add_argument("--rearrange", action="store_true", help="sort quantiles that cross")
    sub.add_argument("--trusted", action="store_true", help="let the fit's formula run any code")
    sub.set_defaults(run=_predict)
    sub = command(
        "scan", parents=[reading, grouping], help="test every candidate in lin(), without a fit"
    )
    sub.add_argument("formula", metavar="FORMULA", help="as for fit")
    sub.add_argument("data", metavar="DATA", help=_DATA)
    sub.add_argument("-o", "--output", metavar="F", help="write the CSV here, not to stdout")
    sub.add_argument("--ssf", metavar="F", help="write GWAS-SSF too, in a file for each tau")
    sub.add_argument("--plot", metavar="F", help="draw a Manhattan and a QQ plot, as .png or .pdf")
    sub.set_defaults(run=_scan)
    sub = command("demo", parents=[writing], help="fit the example to simulated birth weights")
    sub.set_defaults(run=_fit, formula=_DEMO)
    return parser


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
    _write(args, TextTable(header, [[label, *values] for label, values in rows]).csv())


def _scan(args: argparse.Namespace) -> None:
    """Run ``plaqr scan``: write the test of every candidate as CSV, the strongest first."""
    found = Model(_formula(args), _read_data(args), **_keywords(args)).scan()
    frame = found.to_dataframe(["feature", "tau"]).reset_index()
    # Scripts may read the first columns by position, so the effects and variants come last.
    frame = frame[sorted(frame.columns, key=_LAST_COLUMNS.__contains__)]
    strength = minus_log10_p(found).T.ravel()
    frame = frame.iloc[np.lexsort([-strength, frame["p_value"], frame["p_adjusted"]])]
    _write(args, frame_csv(frame))
    if args.plot:
        _plot(found, args.plot)
    if args.ssf:
        print(f"Wrote {listing(write_ssf(found, args.ssf), 10)} as GWAS-SSF.", file=sys.stderr)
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

    from .display.plots.manhattan import scan_figure

    figure = Figure(layout="constrained")
    scan_figure(found.indexes["tau"].tolist(), found, LEVEL, figure)
    with atomically(path) as temporary:
        figure.savefig(temporary, format=Path(path).suffix.lower()[1:], dpi=150)


def _write(args: argparse.Namespace, text: str) -> None:
    if args.output:
        write_text(args.output, text)
    else:
        sys.stdout.write(text)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code: 0, or 2 for a mistake in what was asked."""
    args = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", PlaqrWarning)
            warnings.showwarning = lambda text, *_, **__: print(f"warning: {text}", file=sys.stderr)
            _check_arguments(args)
            args.run(args)
            sys.stdout.flush()
    except PlaqrError as error:
        print(f"plaqr: {error}", file=sys.stderr)
        return 2
    except MemoryError as error:
        print(f"plaqr: out of memory. {error} Allow more, or use less data.", file=sys.stderr)
        return 1
    # Shells report a signal as 128 plus its number: 130 for SIGINT, and 141 for SIGPIPE.
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader has left, as "head" does. Python would fail again on flushing stdout at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0
