"""The command's arguments. Nothing heavy is imported here, so that help comes at once."""

from __future__ import annotations

import argparse
from importlib.metadata import version

_DEMO = "bw ~ lin(genes*) + s(age) | tau=[0.1,0.3,0.5], penalty=scad"
_DATA = "a file of data, such as CSV or Excel, or the prefix of PLINK's .bed, .bim and .fam"


def make_parser() -> argparse.ArgumentParser:
    """Return the parser of every subcommand."""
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
    add("--partitions", metavar="N", type=int, help="the report's splits (20, or fewer)")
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
    sub = command("predict", parents=[reading], help="predict quantiles from a saved fit")
    sub.add_argument("fit", metavar="FIT", help="a file written by --save")
    sub.add_argument("data", metavar="DATA", help="the rows to predict")
    sub.add_argument("-o", "--output", metavar="F", help="write the CSV here, not to stdout")
    sub.add_argument("--rearrange", action="store_true", help="sort quantiles that cross")
    sub.add_argument("--trusted", action="store_true", help="let the fit's formula run any code")
    sub = command(
        "scan", parents=[reading, grouping], help="test every candidate in lin(), without a fit"
    )
    sub.add_argument(
        "formula", metavar="FORMULA", help="such as 'y ~ lin(X)', where X is PLINK's genotypes"
    )
    sub.add_argument("data", metavar="DATA", help=_DATA)
    sub.add_argument("-o", "--output", metavar="F", help="write the CSV here, not to stdout")
    sub.add_argument("--ssf", metavar="F", help="write GWAS-SSF too, in a file for each tau")
    sub.add_argument("--plot", metavar="F", help="draw a Manhattan and a QQ plot, as .png or .pdf")
    sub = command("demo", parents=[writing], help="fit the example to simulated birth weights")
    sub.set_defaults(formula=_DEMO)
    return parser
