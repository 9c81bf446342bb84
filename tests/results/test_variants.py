"""A scan names its variants as geneticists do, and is drawn and written so. All is simulated."""

import io
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import quiet
from scipy import special
from studies import PEOPLE, SNPS, G, N, P, write_bed

import plaqr_formula as pq
from plaqr_formula.cli import main
from plaqr_formula.display.gwas_ssf import write_ssf
from plaqr_formula.sklearn import PlaqrRegressor

Y = PEOPLE["y"].to_numpy()
CHROMOSOMES = np.repeat(["10", "2", "X", "MT", "0"], P // 5)
POSITIONS = 1000 * np.arange(P, 0, -1)
K = np.corrcoef(G)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize(
    ("formula", "weights"), [("y ~", None), ("y ~ 0 +", None), ("y ~", np.arange(N) + 1.0)]
)
def test_the_frequency_is_among_the_calls_of_the_rows_that_are_used(formula, weights):
    g = np.where(np.random.default_rng(0).random(G.shape) < 0.2, np.nan, G)
    g[:, 5], g[:, 6] = 0, 2
    bed = write_bed(g=g, chromosome=CHROMOSOMES, bp_position=POSITIONS)
    data = {"y": np.r_[[np.nan] * 9, Y[9:]], "g": bed, "bmi": Y[::-1]}
    with quiet():
        found = pq.Model(f"{formula} lin(bmi, g) | na=median", data, weights=weights).scan()
    np.testing.assert_allclose(found["frequency"], [np.nan, *np.nanmean(g[9:], axis=0) / 2])
    np.testing.assert_array_equal(found["position"], [np.nan, *POSITIONS])
    assert found["chromosome"].to_numpy().tolist() == ["", *CHROMOSOMES]
    assert (found["allele"][1].item(), found["other_allele"][1].item()) == ("A", "G")


@pytest.mark.parametrize("values", [G, G - 1, G - G.mean(axis=0), G + Y[:, None]])
def test_each_coordinate_is_there_only_if_it_is_known(values):
    g = xr.DataArray(values, {"snp": SNPS, "position": ("snp", POSITIONS)}, ("obs", "snp"))
    found = pq.Model("y ~ lin(g)", {"y": Y, "g": g}).scan()
    has_counts = values.dtype.kind == "i"
    assert set(found.coords) == {"tau", "feature", "position", *["frequency"] * has_counts}
    if has_counts:
        np.testing.assert_allclose(found["frequency"], G.mean(axis=0) / 2)


def made_up(size=P):
    """A scan at two taus, whose first variant has a p-value that underflows."""
    z = np.random.default_rng(0).normal(size=(2, size))
    z[:, 0], p = 50, 2 * special.ndtr(-np.abs(z))
    p[:, 0] = 0
    values = {"statistic": z, "df": np.ones(z.shape, int), "estimate": z / 10, "se": 0 * z + 0.1}
    values |= {"p_value": p, "q_value": p, "p_adjusted": np.minimum(p * size, 1)}
    coords = {"chromosome": np.resize(CHROMOSOMES, size), "position": 1000 * np.arange(size, 0, -1)}
    coords |= {"allele": ["A"] * size, "other_allele": ["g"] * size, "frequency": [0.3] * size}
    return xr.Dataset(
        {name: (("tau", "feature"), array) for name, array in values.items()}
        | {"inflation": ("tau", [1.01, 1.25])},
        {"tau": [0.1, 0.5], "feature": [f"rs{j}" for j in range(size)]}
        | {name: ("feature", array) for name, array in coords.items()},
        {"rows": N},
    )


def test_the_catalog_s_format():
    scan = made_up()
    scan["se"][1, 2] = np.nan
    with pytest.warns(pq.PlaqrWarning) as caught:
        paths = write_ssf(scan, "out.tsv.gz")
    assert "14 variants with no position" in str(caught[0].message)
    assert "at tau=0.5: 'rs2'" in str(caught[1].message)
    assert [path.name for path in paths] == ["out.tau0.1.tsv.gz", "out.tau0.5.tsv.gz"]
    table = pd.read_csv(paths[0], sep="\t", dtype={"p_value": str}, index_col="rsid")
    assert " ".join(table.columns[:8]) == (
        "chromosome base_pair_location effect_allele other_allele beta standard_error "
        "effect_allele_frequency p_value"
    )
    assert table["chromosome"].tolist() == np.repeat([2, 10, 23, 25], P // 5).tolist()
    assert table["base_pair_location"][:14].is_monotonic_increasing
    assert set(table["other_allele"]) == {"G"}
    np.testing.assert_allclose(table["beta"], scan["estimate"][0].sel(feature=list(table.index)))
    log = (special.log_ndtr(-50) + np.log(2)) / np.log(10)
    assert table.loc["rs0", "neg_log_10_p_value"] == pytest.approx(-log, abs=1e-5)
    assert table.loc["rs0", "p_value"] == "2.161e-545"
    with pytest.raises(pq.PlaqrError, match="needs each variant's 'allele'"):
        write_ssf(scan.drop_vars("allele"), "out.tsv")


@pytest.mark.slow
def test_a_large_scan_is_drawn_by_chromosome_and_stays_small():
    ax = pq.plot_scan(made_up(100_000))
    lower = ax.figure.axes[2]
    assert [tick.get_text() for tick in lower.get_xticklabels()] == ["2", "10", "X", "MT", "?"]
    assert [each.get_title() for each in ax.figure.axes[1::2]] == [
        "inflation 1.01",
        "inflation 1.25",
    ]
    assert ax.collections[1].get_offsets()[:, 1].max() == pytest.approx(544.665, abs=0.01)
    assert ax.texts[0].get_text() == "rs0"
    ax.figure.savefig("scan.svg")
    assert Path("scan.svg").stat().st_size < 400_000


def test_a_part_of_a_scan_is_drawn_on_given_axes():
    scan, ax = made_up().sel(tau=0.5), plt.subplots()[1]
    assert pq.plot_scan(scan.where(scan["chromosome"] == "2", drop=True), ax=ax) is ax
    assert ax.get_xlabel() == "chromosome 2, position in Mb"


@pytest.mark.parametrize("flag", [[], ["true"], ["k.cXX.txt"]])
def test_the_command_takes_kinship(flag, capsys):
    write_bed(chromosome=CHROMOSOMES, bp_position=POSITIONS, pheno=Y.astype(str))
    np.savetxt("k.cXX.txt", K)
    assert main(["scan", "pheno ~ lin(X)", "a", "--kinship", *flag]) == 0
    out, err = capsys.readouterr()
    table = pd.read_csv(io.StringIO(out), index_col="feature").loc[SNPS]
    expected = pq.Model("pheno ~ lin(X)", "a", kinship=K if "k.cXX.txt" in flag else True).scan()
    np.testing.assert_allclose(table["p_value"], expected["p_value"][0])
    assert list(table.columns[:4]) == ["tau", "statistic", "df", "p_value"]
    assert table["position"].tolist() == POSITIONS.tolist()
    assert "Inflation" in err


def test_the_command_writes_the_catalog_s_format_and_a_plot():
    write_bed(chromosome=["7"] * P, bp_position=POSITIONS, pheno=Y.astype(str))
    assert main(["scan", "pheno ~ lin(X)", "a", "--ssf", "s.tsv", "--plot", "s.png"]) == 0
    table = pd.read_csv("s.tsv", sep="\t", index_col="rsid")
    assert table.loc["rs3", "beta"] == pytest.approx(2, abs=0.2)
    assert table["p_value"].idxmin() == "rs3"
    assert Path("s.png").read_bytes().startswith(b"\x89PNG")


def test_the_command_keeps_the_matrix_from_being_overwritten():
    write_bed(pheno=Y.astype(str))
    np.savetxt("k.cXX.txt", K)
    assert main(["scan", "pheno ~ lin(X)", "a", "--kinship", "k", "-o", "k.cXX.txt"]) == 2


def test_what_ignores_kinship_says_so():
    data = {"y": Y, "g": G, "z": np.arange(N)}
    fit = pq.fit("y ~ lin(g) + s(z) | lam=0.15, penalty=lasso", data, kinship=K)
    calls = [
        lambda: fit.infer("ker"),
        lambda: fit.test("`g[3]` = 0", "ker"),
        lambda: fit.smooth("z", level=0.9, method="ker"),
        lambda: fit.predict_interval(level=0.5),
        fit.check,
    ]
    for call in calls:
        with pytest.warns(pq.PlaqrWarning, match="do not allow for kinship"):
            assert "do not allow for kinship" in call().attrs["note"]
    assert "The tests and signals allow for it" in " ".join(repr(fit).split())
    assert "do not allow for kinship" in " ".join(repr(fit.summary(method="ker")).split())


def test_the_regressor_matches_the_matrix_to_the_index():
    frame = pd.DataFrame(G, columns=SNPS).iloc[::-2]
    model = PlaqrRegressor(lam=0.1, options={"kinship": pd.DataFrame(K)}).fit(frame, Y[::-2])
    expected = pq.fit("y ~ lin(.)", frame.assign(y=Y[::-2]), lam=0.1, kinship=K[::-2, ::-2])
    xr.testing.assert_allclose(model.fit_.scan(), expected.scan())
