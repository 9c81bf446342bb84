"""Matrices as PLINK, GCTA and GEMMA lay them out. The people are simulated."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from studies import PEOPLE, G, N, P, write_bed

import plaqr_formula as pq

Z = (G - G.mean(axis=0)) / G.std(axis=0)
K = Z @ Z.T / P
FID, IID = [f"F{i // 3}" for i in range(N)], [str(i % 3) for i in range(N)]
ORDER = np.random.default_rng(0).permutation(N)
FILED = K[np.ix_(ORDER, ORDER)]
LOWER = np.tril_indices(N)
Y = PEOPLE["y"].to_numpy()


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_bed(fid=FID, iid=IID)
    ids = "".join(f"{FID[i]}\t{IID[i]}\n" for i in ORDER)
    for kind, header in {"rel": "#FID\tIID\n", "king": "#FID\tIID\n", "grm": ""}.items():
        Path(f"k.{kind}.id").write_text(header + ids)


def lines(rows):
    return "".join("\t".join(f"{value:.6g}" for value in row) + "\n" for row in rows).encode()


def read(path, data=None, formula="y ~ lin(g)"):
    data = {"y": Y, "g": "a.bed"} if data is None else data
    return pq.Model(formula, data, kinship=path)._design.kinship.matrix


PAIRS = lines(np.c_[LOWER[0] + 1, LOWER[1] + 1, np.full(len(LOWER[0]), P), FILED[LOWER]])
FILES = {
    "square": ("k.rel", lines(FILED)),
    "square0": ("k.rel", lines(np.tril(FILED))),
    "triangle": ("k.rel", lines(row[: i + 1] for i, row in enumerate(FILED))),
    "gz": ("k.rel.gz", gzip.compress(lines(FILED))),
    "bin": ("k.rel.bin", FILED.tobytes()),
    "bin4": ("k.rel.bin", FILED.astype("<f4").tobytes()),
    "triangle bin": ("k.rel.bin", FILED[LOWER].tobytes()),
    "gcta": ("k.grm.bin", FILED[LOWER].astype("<f4").tobytes()),
    "gcta text": ("k.grm.gz", gzip.compress(PAIRS)),
    "gemma": ("k.cXX.txt", lines(K)),
}


@pytest.mark.parametrize("kind", FILES)
def test_every_layout_by_its_path_and_its_prefix(kind):
    name, content = FILES[kind]
    Path(name).write_bytes(content)
    for path in (Path(name), "k"):
        np.testing.assert_allclose(read(path), K, atol=1e-5)


def test_gcta_s_sparse_matrix_counts_from_zero():
    cells = np.c_[*LOWER, FILED[LOWER]]
    Path("k.grm.sp").write_bytes(lines(cells[cells[:, 2] > 0.2]))
    found = read("k")
    assert sparse.issparse(found)
    np.testing.assert_allclose(found.toarray(), K * (K > 0.2), atol=1e-5)


def test_king_s_triangle_has_no_diagonal_and_is_centred():
    king = 0.5 - ((G[:, None] - G) ** 2).sum(axis=2) / (3 * (G == 1).sum(axis=1).mean())
    filed, centring = king[np.ix_(ORDER, ORDER)], np.eye(N) - 1 / N
    Path("k.king").write_bytes(lines(row[:i] for i, row in enumerate(filed) if i))
    assert np.linalg.eigvalsh(king)[0] < -1
    np.testing.assert_allclose(read("k.king"), centring @ king @ centring, atol=1e-5)


@pytest.mark.filterwarnings("ignore:Left out")
def test_gemma_s_matrix_follows_the_fam_file_whatever_the_order_of_the_rows():
    Path("k.sXX.txt").write_bytes(lines(K))
    rows, write = ORDER[:50], write_bed("b")
    shuffled = PEOPLE.iloc[rows]
    joined = pq.join_expression(PEOPLE, write).iloc[rows]
    for data in ({"y": shuffled.set_index("IID")["y"], "g": write}, joined):
        found = read("k.sXX.txt", data, "y ~ lin(rs*)")
        np.testing.assert_allclose(found, K[np.ix_(rows, rows)], atol=1e-5)
    with pytest.warns(pq.PlaqrWarning, match="order of the data's rows"):
        read("k.sXX.txt", {"y": Y, "g": G})
    with pytest.warns(pq.PlaqrWarning, match="not that of the .fam"):
        read(K, {"y": PEOPLE.set_index("IID")["y"][::-1], "g": write})


def test_a_saved_fit_knows_whose_each_row_is():
    Path("k.rel").write_bytes(lines(FILED))
    fit = pq.fit("y ~ lin(g) | lam=0.1", {"y": pd.Series(Y), "g": "a.bed"}, kinship="k.rel")
    fit.save("fit.nc", data=True)
    Path("k.rel").unlink()
    np.testing.assert_allclose(pq.load("fit.nc").scan()["p_value"], fit.scan()["p_value"])


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("k.rel", lines(FILED[:-1]), "neither a square nor a triangle"),
        ("k.grm.bin", FILED[LOWER].astype("<f4").tobytes()[:-8], "neither a square"),
        ("k.grm", b"\n".join(PAIRS.split(b"\n")[:-3]), "lacks pairs"),
        ("k.grm.sp", b"0 0 1\n60 60 1\n", "rows from 0"),
        ("k.cXX.txt", lines(K[1:, 1:]), "must follow the .fam file"),
        ("k.cXX.txt", lines(K[1:]), "not square"),
        ("k.kin0", b"#IID1\tIID2\tKINSHIP\n", "only numbers"),
        ("other.rel", lines(K), "other.rel.id: there is no such file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_file_is_refused(name, content, words):
    Path(name).write_bytes(content)
    with pytest.raises(pq.PlaqrError, match=words):
        read(name)


def test_a_prefix_of_two_matrices_is_refused():
    Path("k.rel").write_bytes(lines(FILED))
    Path("k.cXX.txt").write_bytes(lines(K))
    with pytest.raises(pq.PlaqrError, match="could be any of"):
        read("k")


def test_labels_go_by_the_data_s_own_ids_before_those_of_the_genotypes():
    ids = pd.Index(ORDER + 1, name="visit")  # the same numbers as the IIDs, but of other people
    data = {"y": Y, "g": write_bed("b"), "IID": PEOPLE["IID"]}
    matrix = pd.DataFrame(K, ids, ids).sort_index().sort_index(axis=1)
    np.testing.assert_array_equal(read(matrix, data | {"visit": pd.Series(ids)}), K)
    named = pd.DataFrame(K, *[PEOPLE["IID"].astype(str).to_numpy()] * 2).iloc[ORDER, ORDER]
    np.testing.assert_array_equal(read(named, {"y": pd.Series(Y), "g": data["g"]}), K)
