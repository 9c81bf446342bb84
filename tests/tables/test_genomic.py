"""AnnData, PLINK files, and Dask arrays on a cluster. All data are simulated."""

import logging
import os
import signal
import threading

import anndata
import bed_reader
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import quiet
from distributed import Client, LocalCluster
from scipy import sparse

import plaqr_formula as pq
from plaqr_formula.cli import main
from plaqr_formula.core.dask_store import DaskStore
from plaqr_formula.tables.plink import bed_matrix

N, P = 120, 80
IDS, SNPS = [str(100 + i) for i in range(N)], [f"rs{j}" for j in range(P)]


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    g = rng.binomial(2, 0.3, (N, P)).astype(float)
    y = 2 * g[:, 4] - 2 * g[:, 50] + 0.5 * rng.normal(size=N)
    g[rng.random((N, P)) < 0.02] = np.nan
    return pd.DataFrame(g, IDS, SNPS).assign(y=y, age=rng.uniform(20, 60, N))


def write_bed(path, frame, **properties):
    named = {"iid": IDS, "sid": SNPS, "pheno": frame["y"].astype(str), **properties}
    bed_reader.to_bed(path, frame[SNPS].to_numpy(copy=True), named)
    return path


def assert_as_the_frame(formula, data, frame, **options):
    with quiet():
        found = pq.fit(formula, data, na="median", nlam=10, **options)
        expected = pq.fit("y ~ age + lin(rs*) | na=median, nlam=10", frame)
    assert found.selected() == expected.selected() == {0.5: ["rs4", "rs50"]}
    assert found.warnings == expected.warnings
    np.testing.assert_allclose(found.path["objective"], expected.path["objective"], rtol=1e-9)
    np.testing.assert_allclose(found.predict(data), expected.predict(), atol=1e-9)
    return found


@pytest.mark.parametrize("form", ["dense", "sparse", "view", "backed", "backed sparse"])
def test_anndata(form, frame, held, tmp_path):
    x = frame[SNPS].to_numpy(np.float32)
    var = pd.DataFrame({"pathway": np.arange(P) // 4}, SNPS)
    data = anndata.AnnData(
        sparse.csr_matrix(x) if "sparse" in form else x, frame[["y", "age"]], var
    )
    if form == "view":
        data, frame = data[10:], frame[10:]
    if "backed" in form:
        with anndata.settings.override(allow_write_nullable_strings=True):  # for pandas 3
            data.write_h5ad(tmp_path / "cells.h5ad")
        data = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    fit = assert_as_the_frame("y ~ age + lin(X)", data, frame)
    assert fit.predict()["obs"].to_numpy().tolist() == list(frame.index)
    with quiet():
        scan = pq.Model("y ~ lin(X, groups=pathway) | na=median", data).scan()
    assert scan["group"].sel(feature="rs50") == "12"


def test_genotypes_are_matched_to_phenotypes_by_id(frame, held, tmp_path):
    path, some = write_bed(tmp_path / "study.bed", frame), frame.sample(100, random_state=0)
    numbered = some.set_axis(some.index.astype(int).rename("person"))
    for g in (path, str(path), bed_reader.open_bed(path)):
        data = {"g": g, "y": numbered["y"], "age": numbered["age"]}
        assert_as_the_frame("y ~ age + lin(g)", data, some)
    by_position = {
        "y": frame["y"].to_numpy(),
        "age": frame["age"].reset_index(drop=True),
        "g": path,
    }
    assert_as_the_frame("y ~ age + lin(g)", by_position, frame)
    with pytest.raises(pq.PlaqrError, match="lacks 1 of 120 samples: 'other'"):
        pq.fit("y ~ lin(g)", {"y": frame["y"].rename({"100": "other"}), "g": path})


def test_ids_are_never_matched_by_position_by_mistake(frame, tmp_path):
    shuffled = frame.sample(N, random_state=0)
    path = write_bed(tmp_path / "study.bed", shuffled, iid=list(shuffled.index))
    for index in (
        pd.RangeIndex(100, 100 + N, name="IID"),
        pd.MultiIndex.from_arrays([["0"] * N, IDS]),
    ):
        assert_as_the_frame(
            "y ~ age + lin(g)", {**frame[["y", "age"]].set_axis(index), "g": path}, frame
        )
    with pytest.raises(pq.PlaqrError, match="set_index"):
        pq.fit("y ~ lin(g)", {**frame[["y"]].reset_index(names="mouse"), "g": path})


def test_a_dask_array_may_be_filtered_first(frame):
    g = da.from_array(frame[SNPS].fillna(0).to_numpy(), 50)
    fit = pq.fit("y ~ lin(g) | nlam=10", {"y": frame["y"].to_numpy(), "g": g[:, g.max(axis=0) > 0]})
    assert fit.selected() == {0.5: ["g[4]", "g[50]"]}


def test_a_bed_file_is_data_by_itself(frame, held, tmp_path, capsys):
    alleles = {"allele_1": ["A"] * P, "allele_2": ["G"] * P}
    path = write_bed(tmp_path / "study.bed", frame, **alleles)
    with pytest.warns(pq.PlaqrWarning, match="filled"):
        fit = pq.fit("pheno ~ lin(X) | na=median, nlam=10", path)
    assert fit.selected() == {0.5: ["rs4", "rs50"]}
    pd.testing.assert_frame_equal(
        pq.read_table(path), frame[SNPS], check_dtype=False, check_names=False
    )
    main(["fit", "pheno ~ lin(X) | na=median, nlam=10", str(path)])
    assert "rs50" in capsys.readouterr().out
    other_strand = write_bed(tmp_path / "new.bed", frame, allele_1=["T"] * P, allele_2=["C"] * P)
    with pytest.raises(pq.PlaqrError, match="another allele"):
        fit.predict(other_strand)
    path.with_suffix(".bim").unlink()
    with pytest.raises(pq.PlaqrError, match=r"\.bim and \.fam"):
        pq.fit("pheno ~ lin(X)", path)


@pytest.mark.parametrize("n", [1, 6, 7, 8])
@pytest.mark.parametrize("layout", ["variant", "individual"])
@pytest.mark.parametrize("count_first", [True, False])
def test_calls_are_decoded_as_bed_reader_does(n, layout, count_first, tmp_path):
    calls = np.random.default_rng(n).choice(np.array([0, 1, 2, -127], np.int8), (n, 9))
    path = tmp_path / "study.bed"
    bed_reader.to_bed(path, calls)
    if layout == "individual":
        bed_reader.to_bed(other := tmp_path / "turned.bed", calls.T)
        path.write_bytes(b"\x6c\x1b\x00" + other.read_bytes()[3:])
    bed = bed_reader.open_bed(path, count_A1=count_first)
    reader, expected = bed_matrix(bed).values, bed.read(dtype="int8")
    for rows in (slice(None), slice(1), np.arange(n)[::-2]):
        for columns in (slice(2, 7), np.array([8, 0, 3])):
            np.testing.assert_array_equal(reader[rows, columns], expected[rows][:, columns])


def test_a_file_too_large_to_copy_gives_the_same_scan(frame, held, tmp_path, monkeypatch):
    data = {"y": frame["y"][::-1], "g": write_bed(tmp_path / "study.bed", frame)}
    with quiet():
        copied = pq.Model("y ~ lin(g) | na=median", data).scan()
        monkeypatch.setattr("plaqr_formula.tables.matrices.COPIED_BYTES", 0)
        xr.testing.assert_allclose(pq.Model("y ~ lin(g) | na=median", data).scan(), copied)


def test_variants_without_an_id_are_named_by_their_place(frame, tmp_path):
    places = {"sid": ["."] * P, "chromosome": ["7"] * P, "bp_position": range(P)}
    assert (
        pq.read_table(write_bed(tmp_path / "study.bed", frame, **places)).columns[4] == "7:4:A1:A2"
    )


def test_a_zarr_store_with_genotype_calls(frame, tmp_path):
    dims, g = ("variants", "samples"), np.nan_to_num(frame[SNPS].to_numpy().T, nan=-1)
    variables = {name: ("samples", frame[name].to_numpy()) for name in ("y", "age")}
    data = xr.Dataset({**variables, "dosage": (dims, g.astype(np.int8))}, {"variants": SNPS})
    encoding = {"dosage": {"_FillValue": -1, "chunks": (30, 70)}}
    data.to_zarr(tmp_path / "study", encoding=encoding, zarr_format=2)
    unreadable = da.zeros((P, N, 2)).map_blocks(lambda _: 1 / 0, meta=np.empty((0, 0, 0)))
    for decoded in (True, False):
        opened = xr.open_zarr(tmp_path / "study", mask_and_scale=decoded)
        opened["calls"] = (*dims, "ploidy"), unreadable
        assert_as_the_frame("y ~ age + lin(dosage)", opened, frame)


@pytest.mark.slow
def test_a_cluster_that_cannot_hold_the_matrix_and_loses_a_worker(monkeypatch):
    def simulated(block_id):
        return np.random.default_rng(block_id).integers(0, 3, (200, 5000), dtype=np.int8)

    def matrix(block):
        return da.map_blocks(
            block, chunks=((200,) * 2, (5000,) * 75), meta=np.empty((0, 0), np.int8)
        )

    # As floats the matrix takes 1,200 MB, which is three times what a worker may hold.
    g, in_memory = matrix(simulated).astype(float), matrix(simulated).compute()
    y = in_memory[:, [7, 300_000]] @ [3.0, -3.0] + np.random.default_rng(0).normal(size=400)
    formula = "y ~ lin(g) | penalty=lasso, select=qbic, lam=[0.2, 0.15, 0.12]"
    passes, sweep = [], DaskStore.sweep
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, memory_limit="400MB", **settings
        ) as cluster,
        Client(cluster) as client,
        quiet(),
    ):
        first = set(client.run(os.getpid).values())

        def counted(*args, **named):
            passes.append(1)
            if len(passes) == 3:
                threading.Timer(0.3, os.kill, (min(first), signal.SIGKILL)).start()
            return sweep(*args, **named)

        monkeypatch.setattr(DaskStore, "sweep", counted)
        found = pq.fit(formula, xr.Dataset({"y": ("row", y), "g": (("row", "snp"), g)}))
        assert set(client.run(os.getpid).values()) != first
        expected = pq.fit(formula, {"y": y, "g": in_memory})
    assert found.selected() == expected.selected() == {0.5: ["g[7]", "g[300000]"]}
    np.testing.assert_allclose(found.path["objective"], expected.path["objective"], rtol=1e-12)
    assert len(passes) <= 8
