"""Save and load a fit as netCDF. The format is described in docs/results.md.

A file holds the fields of a record's parts, each under its own name. A test lists the names, so
that renaming one cannot change the format by accident.
"""

from __future__ import annotations

import os
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from ...core.plan import Plan
from ...core.smoothing import Smoothing
from ...design.outdated import outdated_terms
from ...errors import PlaqrError, collecting_warnings, warn
from ...estimation.blend.mixture import Blend
from ...estimation.fitted_path import FittedPath
from ...estimation.path.walk import STATISTICS
from ...estimation.predictor import Baseline
from ...estimation.record import Audit, Record, TrainingData, predictor_of
from ...files import PathLike, atomically
from ...formula.options import check_keywords
from ...formula.parse import parse
from ...formula.recipe import Recipe, UserCode, functions_in_scope
from ...parallel import Runner
from ...tables.origins import Origins
from ...tables.values import per_row_values
from ..coefficients import path_dataset
from ..lazy_path import DENSE_CELLS
from . import version1, version2, version3
from .codec import from_text, pack_kinship, pack_table, to_text, unpack_kinship, unpack_table
from .integrity import Altered, checksum, checksums, in_saved_order, verify
from .predictors import pack_blueprint, pack_process, plain_fields, unpack_blueprint, unpack_process

FORMAT_VERSION = 4

# The path's fields that are netCDF variables. All others go into the JSON.
_ARRAYS = ("lams", "coefs", "stats", "chosen")
# What a file that lacks these fields has in their place.
_OPTIONAL: dict[str, Any] = {"baseline": None, "blend": None, "block": None, "misplaced": {}}
_OPTIONAL |= {"n_censored": None, "unreached": [], "last_seen": None}


def save(record: Record, path: PathLike, with_data: bool) -> None:
    """Write the path of fits as netCDF variables, and the rest as JSON in an attribute.

    ``path`` is the file, and ``with_data`` says whether the training data go in too.
    """
    recipe, blueprint = record.recipe, record.blueprint
    stored = path_dataset(record).assign(chosen=("tau", record.path.chosen))
    listed = None
    if stored["coef"].size > DENSE_CELLS:  # the features that are zero all along are left out
        listed = np.unique(
            record.path.coefs.indices[record.path.coefs.indices < len(blueprint.features)]
        )
        stored = stored.drop_vars("penalty_weight", errors="ignore").isel(feature=listed).load()
    options = {k: v for k, v in recipe.given.items() if k not in ("n_jobs", "progress")}
    # An option with a value for each row, such as weights, is data. It is saved only with the data.
    options.update(dict.fromkeys(recipe.arrays, np.empty(0)))
    if has_matrix := not isinstance(recipe.options.kinship, bool):
        options["kinship"] = {}
    model = {
        **plain_fields(record.audit, Audit),
        **plain_fields(record.path, FittedPath, *_ARRAYS),
        **pack_blueprint(record.predictor, record.training),
        "plan": asdict(record.audit.plan),
        "listed": listed,
        "formula": str(recipe.formula),
        "options": options,
        "smoothing": record.path.smoothing and asdict(record.path.smoothing),
        "blend": record.path.blend and asdict(record.path.blend),
        "origins": record.predictor.origins.packed(),
        "process": record.process and pack_process(record.process, record.training),
        "baseline": record.baseline and asdict(record.baseline),
    }
    if with_data:
        table, rows = record.data("Saving with data=True")
        table.require_unchanged(Runner())
        description, variables = pack_table(table)
        model.update(table=description, rows=rows)
        options.update({k: per_row_values(table, v, k) for k, v in recipe.arrays.items()})
        if has_matrix:
            options["kinship"], more = pack_kinship(recipe.options.kinship)
            variables |= more
        stored = stored.assign(variables)
    text = to_text({**model, "checksums": checksums(stored)})
    stored.attrs.update(format_version=FORMAT_VERSION, model=text, checksum=checksum(text))
    encoding = {
        name: {"zlib": True, "complevel": 1, "fletcher32": True}
        for name, variable in stored.variables.items()
        if variable.dtype.kind in "fiu" and variable.size
    }
    with atomically(path) as temporary:
        stored.to_netcdf(temporary, engine="h5netcdf", encoding=encoding)


def load(path: PathLike, trusted: bool) -> Record:
    """Read a fit back. Unless it is trusted, nothing in it but known transforms can run."""
    if not isinstance(path, str | os.PathLike) or not Path(path).expanduser().is_file():
        raise PlaqrError(f"Cannot load {path}: there is no such file. Check the path.")
    try:
        stored = xr.load_dataset(Path(path).expanduser().resolve(), engine="h5netcdf")
        version = int(stored.attrs["format_version"])
        if version > FORMAT_VERSION:
            raise PlaqrError(
                f"Cannot load {path}: it has format version {version}, and this release reads up "
                f"to {FORMAT_VERSION}. Upgrade plaqr_formula."
            )
        if checksum(stored.attrs["model"]) != stored.attrs["checksum"]:
            raise ValueError("its checksum does not match")
        model = from_text(stored.attrs["model"])
        is_version_1 = "checksums" not in model
        model = version1.upgraded(model) if is_version_1 else model
        model = model if "smoothing" in model else version2.upgraded(model)
        model = model if "origins" in model else version3.upgraded(model, stored)
        record = _unpack(stored, {**_OPTIONAL, **model}, trusted)
        if is_version_1:
            with collecting_warnings():  # the check predicts, which the user has not asked for
                version1.verify(record)
        record = version1.with_misreading_noted(record)
        for note in (outdated := outdated_terms(record.recipe.formula, record.blueprint)):
            warn(note)
        return record.audited(notes=list(dict.fromkeys([*record.audit.notes, *outdated])))
    except Altered as error:
        raise PlaqrError(
            f"Cannot load {path}: {error}, so it was edited after it was saved. Load the file "
            "that fit.save() wrote, or save the fit again."
        ) from None
    except (PlaqrError, MemoryError, Warning):
        raise
    except Exception as error:  # HDF5, xarray and the decoding each fail in their own ways
        raise PlaqrError(
            f"Cannot load {path}: it is truncated, damaged or not a saved fit "
            f"({type(error).__name__}: {str(error)[:200]}). Save the fit again."
        ) from error


def _unpack(stored: xr.Dataset, model: dict[str, Any], trusted: bool) -> Record:
    """Rebuild a record from a file's arrays, ``stored``, and its decoded JSON, ``model``.

    Unless the file is ``trusted``, a term that runs anything but the known transforms is refused.
    """
    formula = replace(parse(model["formula"]), options={})
    code = UserCode(functions_in_scope(formula) if trusted else {}, None, trusted)
    options = model["options"]
    if not isinstance(options.get("kinship", False), bool):
        options["kinship"] = unpack_kinship(options["kinship"], stored)
    recipe = Recipe(formula, check_keywords(options), code)
    blueprint = unpack_blueprint(model, code)
    features, bases = blueprint.features, blueprint.labels[len(blueprint.features) :]
    columns = np.arange(len(blueprint.labels))
    if (listed := model.get("listed")) is not None:
        columns, features = (
            np.append(listed, columns[len(features) :]),
            [features[j] for j in listed],
        )
    labels = {"tau": recipe.options.loss_function.labels, "feature": features, "basis": bases}
    stored = in_saved_order(stored, labels)
    verify(stored, model["checksums"])
    coef = np.concatenate([stored["coef"].to_numpy(), stored["smooth_coef"].to_numpy()], axis=2)
    found = sparse.csr_array(np.nan_to_num(coef, copy=False).reshape(np.prod(coef.shape[:2]), -1))
    shape = found.shape[0], len(blueprint.labels)
    stats = {name: stored[name].to_numpy() for name in STATISTICS}
    if "criterion_se" in stored:
        stats["criterion_se"] = stored["criterion_se"].to_numpy()
    stats.update({name: stats[name].astype(str) for name in ("backend", "status")})
    # The file holds this as 1, 0, or NaN past a tau's stop.
    stats["converged"] = stats["converged"] == 1
    path = FittedPath(
        lams=stored["lam"].to_numpy(),
        coefs=sparse.csr_array((found.data, columns[found.indices], found.indptr), shape),
        stats=stats,
        chosen=stored["chosen"].to_numpy(),
        smoothing=model["smoothing"] and Smoothing(**model["smoothing"]),
        blend=model["blend"] and Blend(**model["blend"]),
        **plain_fields(model, FittedPath, *_ARRAYS, "smoothing", "blend"),
    )
    if ((path.chosen < 0) | (path.chosen >= len(path.lams))).any():
        raise Altered("a chosen lambda is not on the path")
    training = None
    if "table" in model:
        training = TrainingData(unpack_table(model["table"], stored), model["rows"])
    if model["origins"] is None:
        origins = version3.origins_of(blueprint, training)
    else:
        origins = Origins.unpacked(model["origins"])
    process = model["process"] and unpack_process(model["process"], code, origins)
    predictor = predictor_of(recipe, blueprint, origins, path)
    audit = Audit(plan=Plan(**model["plan"]), **plain_fields(model, Audit, "plan"))
    baseline = model["baseline"] and Baseline(**model["baseline"])
    return Record(recipe, predictor, path, audit, training, process, baseline)
