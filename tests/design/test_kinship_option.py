"""The option kinship gives each row its own relatives. All the data is simulated."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import quiet
from scipy import sparse
from studies import PEOPLE, SNPS, G, N, P, write_bed

import plaqr_formula as pq
from plaqr_formula.core.kinship import NO_CHROMOSOME
from plaqr_formula.estimation.evidence.scan_setup import rebuilt_design

FORMULA = "y ~ lin(g) | lam=0.15, penalty=lasso"
Z = (G - G.mean(axis=0)) / G.std(axis=0)
K, Y = Z @ Z.T / P, PEOPLE["y"].to_numpy()
IDS = pd.Index([f"p{i}" for i in range(N)], name="id")
LABELLED = pd.DataFrame(K, IDS, IDS)
SHUFFLE = np.random.default_rng(1).permutation(N)
CHROMOSOMES = np.repeat(["1", "chr2", "2", "X", "0"], P // 5)
NOISE = np.random.default_rng(2).normal(size=(N, P))


def kinship(data, formula=FORMULA, **options):
    with quiet():
        return pq.Model(formula, data, **options)._design.kinship


def genotypes(values=G, chromosome=CHROMOSOMES):
    coords = {"snp": SNPS, "chromosome": ("snp", chromosome)}
    return xr.DataArray(values, coords, ("obs", "snp"))


def test_chromosomes_follow_the_columns_when_curves_grow():
    data = {"y": Y, "g": genotypes(), "age": NOISE[:, 0], "bmi": NOISE[:, 1]}
    design = pq.Model("y ~ s(age) + lin(bmi, g, rs0:bmi) | kinship=true", data)._design
    found = design.kinship
    assert found.matrix is None
    assert [design.blueprint.features[j] for j in found.variants] == SNPS
    expected = [-1, -1, *np.repeat([0, 1, 1, 2, NO_CHROMOSOME], P // 5), 0]
    assert found.chromosome.tolist() == expected + [-1] * design.blueprint.curves[0].width
    wider = pq.Model("y ~ s(age, df=9)", data)._design.blueprint.curves
    assert design.with_curves(wider).kinship.chromosome.tolist() == expected + [-1] * 9


@pytest.mark.parametrize(
    "values", [G - 1, G // 2, Z, np.clip(G + 0.1 * NOISE, 0, 2), np.clip(G + 0.1 * NOISE, 0, 2) - 1]
)
def test_genotypes_in_any_coding_are_told_from_other_candidates(values):
    data = {"y": Y, "g": values, "smoke": np.arange(N) % 2, "genes": NOISE}
    found = kinship(data, "y ~ lin(smoke, g, genes)", kinship=True)
    assert found.variants.tolist() == list(range(2, 2 + P))


def test_genotypes_in_a_frame():
    frame = pd.DataFrame(G, columns=SNPS).assign(y=Y, bmi=NOISE[:, 0])
    assert kinship(frame, "y ~ lin(.)", kinship=True).variants.tolist() == list(range(1, 1 + P))


@pytest.mark.parametrize("values", [G[:, :20], NOISE])
def test_too_few_variants_are_refused(values):
    with pytest.raises(pq.PlaqrError, match="Too few variants"):
        pq.Model(FORMULA, {"y": Y, "g": values}, kinship=True)


@pytest.mark.parametrize(
    ("g", "words"), [(G, "no chromosomes"), (genotypes(G, [7] * P), "one chromosome")]
)
def test_it_is_said_when_nothing_can_be_left_out(g, words):
    with pytest.warns(pq.PlaqrWarning, match=f"{words}.*costs power"):
        design = pq.Model(FORMULA, {"y": Y, "g": g}, kinship=True)._design
    assert (design.kinship.chromosome == NO_CHROMOSOME).all()


def test_the_bim_gives_chromosomes_also_through_a_join(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bed = write_bed(chromosome=np.repeat(["1", "2"], P // 2))
    for data in ({"y": Y, "g": bed}, pq.join_expression(PEOPLE, bed)):
        found = kinship(data, "y ~ lin(rs*)", kinship=True)
        assert found.chromosome[1:].tolist() == np.repeat([0, 1], P // 2).tolist()


@pytest.mark.parametrize(
    "given",
    [
        LABELLED.iloc[SHUFFLE, SHUFFLE],
        LABELLED.iloc[SHUFFLE, ::-1],
        LABELLED.drop(index="p12", columns="p12"),
        LABELLED.astype(pd.SparseDtype(float, 0)),
        xr.DataArray(K, {"a": list(IDS), "b": list(IDS)})[SHUFFLE],
    ],
)
@pytest.mark.parametrize("as_column", [False, True])
def test_labels_are_matched_among_the_rows_that_are_used(given, as_column):
    frame = pd.DataFrame(G, IDS, SNPS).assign(y=np.where(IDS == "p12", np.nan, Y))[:9:-1]
    found = kinship(frame.reset_index() if as_column else frame, "y ~ lin(rs*)", kinship=given)
    rows = [i for i in range(N - 1, 9, -1) if i != 12]
    np.testing.assert_array_equal(sparse.csr_array(found.matrix).toarray(), K[np.ix_(rows, rows)])
    assert not len(found.variants)
    assert found.chromosome.tolist() == [NO_CHROMOSOME] * (1 + P)


@pytest.mark.parametrize("form", [np.array, sparse.coo_matrix, pd.DataFrame, np.ndarray.tolist])
def test_a_matrix_without_labels_goes_by_position(form):
    found = kinship({"y": np.r_[np.nan, Y[1:]], "g": G}, kinship=form(K)).matrix
    np.testing.assert_array_equal(sparse.csr_array(found).toarray(), K[1:, 1:])


def changed(value, both=True):
    matrix = K.copy()
    matrix[3, 5], matrix[5, 3] = value, value if both else K[5, 3]
    return matrix


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (K[:, 1:], "must be square"),
        (K[0], "square matrix"),
        (K[1:, 1:], "59 rows and no labels"),
        (changed(0.9, both=False), "not symmetric.*'p3', 'p5'"),
        (sparse.csr_array(np.tril(K)), "not symmetric"),
        (changed(3), "not positive semidefinite"),
        (np.ones((N, N)), "in every cell"),
        (-K, "not positive semidefinite"),
        (changed(np.nan), "missing or infinite.*'p3', 'p5'"),
        (np.abs(Y - Y[:, None]), "distance"),
        (LABELLED.iloc[2:, 2:], "lacks 2 of 60 samples: 'p0', 'p1'"),
        (LABELLED.rename(columns={"p0": "q"}), "no such columns"),
        (np.full((N, N), "a"), "real numbers"),
        ("K", "names no file"),
    ],
)
def test_a_wrong_matrix_is_refused(given, words):
    with pytest.raises(pq.PlaqrError, match=words):
        pq.Model(FORMULA, {"y": pd.Series(Y, IDS), "g": G}, kinship=given)


def test_a_large_sparse_matrix_is_checked_and_stays_sparse():
    n, rng = 40_000, np.random.default_rng(0)
    data = {"y": rng.normal(size=n), "g": rng.binomial(2, 0.3, (n, 2))}
    matrix = sparse.kron(sparse.eye(n // 4), (np.eye(4) + 1) / 2).tolil()
    assert kinship(data, kinship=matrix).matrix.nnz == 4 * n
    matrix[7, 900] = matrix[900, 7] = 1.5
    with pytest.raises(pq.PlaqrError, match="semidefinite"):
        kinship(data, kinship=matrix)


def test_kinship_needs_candidates():
    with pytest.raises(pq.PlaqrError, match="kinship cannot take effect"):
        pq.Model("y ~ x", {"y": Y, "x": G[:, 0]}, kinship=K)


@pytest.mark.parametrize("given", [LABELLED.iloc[SHUFFLE, SHUFFLE], sparse.csr_array(K)])
def test_the_matrix_is_saved_with_the_data_and_left_out_with_it(given, tmp_path):
    data = {"y": pd.Series(Y, IDS), "g": G}
    fit = pq.fit(FORMULA, data, kinship=given)
    fit.save(tmp_path / "with.nc", data=True)
    fit.save(tmp_path / "without.nc")
    for copy in (pq.load(tmp_path / "with.nc"), pickle.loads(pickle.dumps(fit))):
        matrix = rebuilt_design(copy.update(tau=0.4)._record, "").kinship.matrix
        np.testing.assert_array_equal(sparse.csr_array(matrix).toarray(), K)
    assert not any("kinship" in name for name in xr.load_dataset(tmp_path / "without.nc"))
    bare = pq.load(tmp_path / "without.nc")
    with pytest.raises(pq.PlaqrError, match="without its kinship matrix"):
        bare.update(data=data)
    xr.testing.assert_equal(bare.update(data=data, kinship=given).coef(), fit.coef())
    assert rebuilt_design(fit.update(kinship=False)._record, "").kinship is None


def test_refits_on_some_rows():
    data = {"y": Y, "g": genotypes()}
    fits = {"true": pq.fit(FORMULA, data, kinship=True), "K": pq.fit(FORMULA, data, kinship=K)}
    assert fits["true"].formula.endswith("kinship=true")
    assert np.isfinite(pq.compare(fits, n=2).partitions["loss"]).all()
