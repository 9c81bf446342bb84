"""A scan in the GWAS Catalog's summary statistics format, GWAS-SSF 1.1."""

from __future__ import annotations

import gzip
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..design.genotypes import plain_chromosome
from ..errors import PlaqrError, count, listing, warn
from ..files import atomically
from ..results.scans import minus_log10_p
from ..results.unreached import without_unreached
from .text_table import printable, spreadsheet_text

# The format's eight first columns, in its order, each with its name in a scan.
_REQUIRED = {
    "chromosome": "chromosome",
    "base_pair_location": "position",
    "effect_allele": "allele",
    "other_allele": "other_allele",
    "beta": "estimate",
    "standard_error": "se",
    "effect_allele_frequency": "frequency",
    "p_value": "p_value",
}
_LAYOUT: dict[str, Any] = {"sep": "\t", "na_rep": "#NA", "index": False, "lineterminator": "\n"}
_NAMED = {"X": 23, "XY": 23, "PAR1": 23, "PAR2": 23, "Y": 24, "M": 25, "MT": 25}
_PLINKS = {"25": 23, "26": 25}  # PLINK numbers the pseudo-autosomal part of X before MT


def ssf_paths(path: str, taus: list[Any]) -> list[Path]:
    """Return a file for each tau, as the format has one trait to a file: a.tau0.1.tsv for a.tsv."""
    whole = Path(path)
    if len(taus) == 1:
        return [whole]
    ending = "".join(whole.suffixes[-2:] if whole.suffix == ".gz" else whole.suffixes[-1:])
    return [whole.with_name(f"{whole.name.removesuffix(ending)}.tau{t}{ending}") for t in taus]


def write_ssf(scan: xr.Dataset, path: str) -> list[Path]:
    """Write the files of `ssf_paths`, and warn of the variants that the format cannot hold."""
    if lacking := [name for name in _REQUIRED.values() if name not in scan.variables]:
        raise PlaqrError(
            f"GWAS-SSF needs each variant's {listing(lacking, 8)}. Scan PLINK's files, or an .h5ad "
            "file of counts whose var has chromosome, position, allele and other_allele."
        )
    variants, asked = _variants(scan), scan.indexes["tau"].tolist()
    taus = without_unreached(scan).indexes["tau"].tolist()
    frames = [_at_tau(variants, scan.sel(tau=tau), tau) for tau in taus]
    paths = [ssf_paths(path, asked)[asked.index(tau)] for tau in taus]
    for frame, target in zip(frames, paths, strict=True):
        text = frame.to_csv(**_LAYOUT).encode(errors="backslashreplace")
        with atomically(target) as temporary:
            temporary.write_bytes(gzip.compress(text, 6) if target.suffix == ".gz" else text)
    return paths


def _variants(scan: xr.Dataset) -> pd.DataFrame:
    """Return the variants that the format can name, in order, under their positions in the scan."""
    frame = pd.DataFrame({new: scan[old].to_numpy() for new, old in list(_REQUIRED.items())[:4]})
    names = pd.Series(scan["feature"].to_numpy(), dtype=object)
    frame["chromosome"] = frame["chromosome"].map(_codes(frame["chromosome"].unique()))
    for side in ("effect_allele", "other_allele"):
        frame[side] = frame[side].str.upper()
    frame["rsid"] = names.where(names.str.fullmatch("rs[0-9]+"))
    frame["n"] = scan.attrs["rows"]
    frame["variant_name"] = [spreadsheet_text(printable(name)) for name in names]
    is_placed = frame["chromosome"].notna() & (frame["base_pair_location"] > 0)
    frame = _kept(frame, is_placed, "no position on a chromosome from 1 to 25")
    bases = (frame[side].str.fullmatch("[ACGT]+") for side in ("effect_allele", "other_allele"))
    frame = _kept(frame, np.logical_and(*bases), "an allele that is not spelled in A, C, G and T")
    place = ["chromosome", "base_pair_location"]
    return frame.astype(dict.fromkeys(place, np.int64)).sort_values(place, kind="stable")


def _codes(chromosomes: Any) -> dict[str, int]:
    """Return the format's number for each of the ``chromosomes`` that has one."""
    plain = {label: plain_chromosome(label) for label in chromosomes}
    known = {**{str(number): number for number in range(1, 26)}, **_NAMED}
    is_human = not any(name.isdecimal() and int(name) > 26 for name in plain.values())
    if is_human and not _PLINKS.keys().isdisjoint(plain.values()):
        known |= _PLINKS
        warn(
            "The chromosomes 25 and 26 are taken as PLINK's codes for XY and MT, which GWAS-SSF "
            "writes as 23 and 25. If 25 is the mitochondrion here, name it MT."
        )
    return {label: known[name] for label, name in plain.items() if name in known}


def _at_tau(variants: pd.DataFrame, scan: xr.Dataset, tau: Any) -> pd.DataFrame:
    """Return the rows of one file, from the ``variants`` and the ``scan`` at that ``tau``."""
    values = {new: scan[old].to_numpy() for new, old in list(_REQUIRED.items())[4:]}
    values["neg_log_10_p_value"] = minus_log10_p(scan)
    frame = variants.assign(**{name: array[variants.index] for name, array in values.items()})
    is_whole = np.isfinite(frame[list(values)]).all(axis=1)
    frame = _kept(
        frame, is_whole, f"no estimate (as when all calls are alike, or under Surv()) at tau={tau}"
    )
    # As text, a p-value can be smaller than any float.
    pairs = zip(frame["p_value"].tolist(), frame["neg_log_10_p_value"].tolist(), strict=True)
    texts = [
        repr(p) if log < 300 else f"{10 ** (-log % 1):.3f}e{-log // 1:.0f}" for p, log in pairs
    ]
    order = [*_REQUIRED, "rsid", "n", "neg_log_10_p_value", "variant_name"]
    return frame.assign(p_value=texts)[order]


def _kept(frame: pd.DataFrame, is_kept: Any, flaw: str) -> pd.DataFrame:
    """Return some rows. The others have a ``flaw``, and are named in a warning."""
    lost = frame["variant_name"][~is_kept].tolist()
    if len(lost) == len(frame):
        raise PlaqrError(f"GWAS-SSF can hold none of these variants: each has {flaw}. Use the CSV.")
    if lost:
        warn(
            f"GWAS-SSF cannot hold {count(len(lost), 'variant')} with {flaw}: {listing(lost)}. "
            "The CSV has every test."
        )
    return frame[is_kept]
