"""The files of genomics and of other statistical programs. All are written here."""

import gzip

import numpy as np
import pandas as pd
import pytest
from conftest import make_data, quiet

import plaqr_formula as pq
from plaqr_formula.cli import main
from plaqr_formula.tables import bulk, read


@pytest.fixture
def write(tmp_path):
    def to_file(text, name="file.txt"):
        (path := tmp_path / name).write_text(text.replace(" / ", "\n").replace("|", "\t") + "\n")
        return path

    return to_file


SERIES = (
    '!Series_title|"t" / !Sample_title|"a"|"b" / !Sample_geo_accession|"GSM1"|"GSM2" / '
    '!Sample_characteristics_ch1|"age: 30"|"smoker: no" / '
    '!Sample_characteristics_ch1|"smoker: yes"|"age: 41" / !series_matrix_table_begin / '
    '"ID_REF"|"GSM1"|"GSM2" / {}!series_matrix_table_end'
)
CLINICAL = pd.DataFrame({"age": [30, 41]}, ["GSM1", "GSM2"])
SAMPLES = {"age": [30, 41], "smoker": ["yes", "no"], "p1": [1.5, 2.5], "p2": [3.0, 4.0]}


def as_data(path):
    return pq.Model("age ~ 1 | loss=squared", path)._design.table.frame.to_dict("list")


def test_a_geo_series_matrix(write, capsys):
    path = write(SERIES.format('"p1"|1.5|2.5 / "p2"|3|4 / '))
    table = {"ID_REF": ["p1", "p2"], "GSM1": [1.5, 3], "GSM2": [2.5, 4]}
    assert pq.read_table(path).to_dict("list") == table
    assert as_data(path) == SAMPLES
    assert list(pq.join_expression(CLINICAL, path)) == ["age", "p1", "p2"]
    path.write_bytes(gzip.compress(path.read_bytes()))
    assert main(["fit", "age ~ p1", str(path)]) == 0
    assert "p1" in capsys.readouterr().out


def test_an_empty_series_says_so_and_still_gives_its_traits(write):
    path = write(SERIES.format(""))
    for use in (pq.read_table, as_data):
        with pytest.raises(pq.PlaqrError, match=r"empty.*supplementary"):
            use(path)
    counts = write("gene|GSM1|GSM2 / p1|1.5|2.5 / p2|3|4", "counts.tsv")
    assert pq.join_expression(path, counts).to_dict("list") == SAMPLES
    with pytest.raises(pq.PlaqrError, match="cut short"):
        pq.read_table(write(SERIES.format("").removesuffix("!series_matrix_table_end")))


def test_soft_files(write):
    sample = (
        "^SAMPLE = {} / !Sample_characteristics_ch1 = age: {} / !Sample_characteristics_ch1 = "
        "smoker: {} / #VALUE = log / !sample_table_begin / ID_REF|VALUE / p1|{} / p2|{} / "
        "!sample_table_end"
    )
    platform = "^PLATFORM = GPL1 / !platform_table_begin / ID|GB / p1|x / !platform_table_end"
    family = [
        platform,
        sample.format("GSM1", 30, "yes", 1.5, 3),
        sample.format("GSM2", 41, "no", 2.5, 4),
    ]
    assert as_data(write(" / ".join(family))) == SAMPLES
    assert list(pq.read_table(write(platform))) == ["ID", "GB"]
    subset = (
        "^SUBSET = s / !subset_description = {} / !subset_sample_id = {} / !subset_type = age / "
    )
    path = write(
        f"^DATASET = GDS1 / {subset.format(30, 'GSM1')}{subset.format(41, 'GSM2')}"
        "!dataset_table_begin / ID_REF|IDENTIFIER|GSM1|GSM2 / p1|TP53|1.5|null / !dataset_table_end"
    )
    with pytest.warns(pq.PlaqrWarning, match="IDENTIFIER"):
        np.testing.assert_equal(as_data(path), {"age": [30, 41], "p1": [1.5, np.nan]})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "#Patient|Age / #STRING|NUMBER / #1|1 / PATIENT_ID|AGE / P1|50 / P2|[Not Available]",
            {"PATIENT_ID": ["P1", "P2"], "AGE": [50, np.nan]},
        ),
        ("#Id|Sex / #STRING|STRING / ID|SEX / P1|F", {"ID": ["P1"], "SEX": ["F"]}),
        (
            "# From biom / #OTU ID|S1|S2 / o1|3|4 / o2|0|1",
            {"#OTU ID": ["o1", "o2"], "S1": [3, 0], "S2": [4, 1]},
        ),
        ("#SampleID|days / S1|NA / S2|3", {"#SampleID": ["S1", "S2"], "days": [np.nan, 3]}),
        (
            "sample-id|days / #q2:types|numeric / S1|0 / S2|4",
            {"sample-id": ["S1", "S2"], "days": [0, 4]},
        ),
        (
            "FID IID PAT MAT SEX PHENOTYPE rs1_A / 1 a 0 0 1 -9 2 / 2 b 0 0 2 3.5 NA",
            {"PHENOTYPE": [np.nan, 3.5], "rs1_A": [2, np.nan]},
        ),
    ],
)
def test_lines_about_the_columns_are_no_data(write, text, expected):
    found = pq.read_table(write(text)).to_dict("list")
    np.testing.assert_equal(
        found if "FID" not in found else {k: found[k] for k in expected}, expected
    )


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("gene|GSM1|GSM2 / a|1|2 / b|3|4 / __no_feature|9|9", "__no_feature"),
        ("gene|GSM1|GSM2 / a|1|2 / |7|7 / b|3|4", "without a gene"),
        ("# featureCounts / Geneid|Chr|Start|End|Strand|Length|GSM1|GSM2 / "
         "a|1|5|9|+|5|1|2 / b|2|5|9|-|5|3|4", "'Length'"),
        ("#1.2 / 2|2 / Name|Description|GSM1|GSM2 / a|x|1|2 / b|y|3|4", "Description"),
        ("#1.3 / 2|2|1|2 / id|gc|GSM1|GSM2 / dose|na|5|6 / kind|na|u|v / "
         "a|.4|1|2 / b|.5|3|4", "'dose'|'gc'"),
    ],
)  # fmt: skip
def test_what_is_neither_gene_nor_sample_is_left_out_aloud(write, text, warning):
    with pytest.warns(pq.PlaqrWarning, match=warning):
        joined = pq.join_expression(CLINICAL, write(text))
    assert joined.to_dict("list") == {"age": [30, 41], "a": [1, 2], "b": [3, 4]}


def test_genes_get_names_of_their_own(write):
    path = write("gene|GSM1|GSM2 / a|1|2 / a|3|4 / age|5|6 / a.1|7|8")
    with pytest.warns(pq.PlaqrWarning, match="'a.2', 'age.1'"):
        joined = pq.join_expression(CLINICAL, path)
    assert joined.iloc[0].to_dict() == {"age": 30, "a": 1, "a.2": 3, "age.1": 5, "a.1": 7}


def test_rows_of_every_length_are_refused(write):
    with pytest.raises(pq.PlaqrError, match="line 2 has 11 cells"):
        pq.read_table(write(" / ".join("|".join(["x"] * k) for k in range(12, 1, -1))))


SURVEY = pd.DataFrame({"y": [1.5, np.nan, 3.25], "sex": [2.0, 1.0, 2.0], "town": ["a", None, "c"]})


@pytest.mark.parametrize("writer", ["write_dta", "write_sav", "write_xport"])
def test_stata_spss_and_sas(writer, tmp_path):
    pyreadstat, path = pytest.importorskip("pyreadstat"), tmp_path / "survey"
    labels = {} if "xport" in writer else {"variable_value_labels": {"sex": {1: "m", 2: "f"}}}
    getattr(pyreadstat, writer)(SURVEY.fillna({"town": ""}), str(path), **labels)
    found = pq.read_table(path)
    np.testing.assert_equal(found["y"].tolist(), SURVEY["y"].tolist())
    assert found["town"].isna().tolist() == [False, True, False]
    assert found["sex"].tolist() == (["f", "m", "f"] if labels else [2, 1, 2])
    if labels:
        assert list(found["sex"].cat.categories) == ["m", "f"]
        getattr(pyreadstat, writer)(
            SURVEY[["sex"]], str(path), variable_value_labels={"sex": {2: "refused"}}
        )
        with pytest.warns(pq.PlaqrWarning, match="refused"):
            assert pq.read_table(path)["sex"].tolist() == [2, 1, 2]
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(pq.PlaqrError, match="not valid"):
        pq.read_table(path)


def test_r_files(tmp_path):
    rdata, frame = (
        pytest.importorskip("rdata"),
        SURVEY.assign(town=pd.Categorical(["z", "a", "z"], ["z", "a"])),
    )
    rdata.write_rds(tmp_path / "one.rds", frame)
    rdata.write_rda(tmp_path / "two.RData", {"first": frame, "second": frame[:1], "k": 3.0})
    for found in (
        pq.read_table(tmp_path / "one.rds"),
        pq.read_table(tmp_path / "two.RData", sheet="first"),
    ):
        np.testing.assert_equal(found.to_dict("list"), frame.to_dict("list"))
        assert list(found["town"].cat.categories) == ["z", "a"]
    with pytest.raises(pq.PlaqrError, match="'first', 'second'"):
        pq.read_table(tmp_path / "two.RData")


def test_feather_xls_and_h5ad(tmp_path):
    import xlwt

    frame = SURVEY.assign(sex=[2, 1, 2])
    frame.to_feather(tmp_path / "a.feather")
    page = (book := xlwt.Workbook()).add_sheet("data")
    for i, row in enumerate([list(frame), *frame.to_numpy().tolist()]):
        for j, value in enumerate(row):
            page.write(i, j, "" if pd.isna(value) else value)
    book.save(tmp_path / "a.xls")
    for name in ("a.feather", "a.xls"):
        pd.testing.assert_frame_equal(pq.read_table(tmp_path / name), frame)
    anndata, data = pytest.importorskip("anndata"), make_data().rename(index=str)
    with anndata.settings.override(allow_write_nullable_strings=True):  # for pandas 3
        anndata.AnnData(data.filter(like="x"), data[["y"]]).write_h5ad(tmp_path / "a.h5ad")
    found = pq.read_table(tmp_path / "a.h5ad")
    assert list(found.index) == list(data.index)  # anndata chooses the dtype of its text
    assert found.to_dict("list") == data[["y", *data.filter(like="x")]].to_dict("list")
    assert pq.fit("y ~ lin(X) | nlam=10", tmp_path / "a.h5ad").selected()[0.5][:2] == ["x0", "x1"]


def large_lines(digits):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(300, 4))
    rows = (
        [f"{i:03}", *(f"{x:.{digits}f}" for x in row), str(i), "ab"[i % 2]]
        for i, row in enumerate(values)
    )
    return ["A title", "id,a,b,c,d,count,kind", *map(",".join, rows)]


FLAWS = {
    "none": "150,1.5,2,3,4,150,a",
    "gaps": "150,NA,,n/a,.,,NA",
    "odd gap": "150,nA,1,1,1,1,a",
    "padded": " 150 , 1.5 ,2,3,4,150, a ",
    "quoted": '"1,5","1.5",2,3,4,150,"a, b"',
    "text": "150,<0.1,2,3,4,150,a",
    "huge": "150,1e400,-inf,1e-30,4,99999999999999999999,a",
    "truth": "150,True,2,3,4,150,a",
    "thousands": '150,"1,234.5",2,3,4,150,a',
    "short": "150,1.5,2",
    "long": "150,1.5,2,3,4,150,a,7",
    "blank": "",
    "empty": ",,,,,,",
    "comment": "# a remark",
    "header": "id,a,b,c,d,count,kind",
    "open quote": '150,"1.5,2,3,4,150,a',
}


@pytest.mark.parametrize(("digits", "style"), [(3, ","), (3, ";"), (17, "\t")])
@pytest.mark.parametrize("flaw", FLAWS)
def test_the_bulk_reader_agrees_with_the_careful_one(flaw, digits, style, tmp_path, monkeypatch):
    lines = large_lines(digits)
    text = "\r\n".join([*lines[:150], FLAWS[flaw], *lines[150:]]).replace(",", style)
    (path := tmp_path / "large.csv").write_bytes(
        (text.replace(".", ",") if style == ";" else text).encode()
    )

    def outcome():
        try:
            with quiet():
                return pq.read_table(path)
        except pq.PlaqrError as error:
            return str(error)

    expected, used = outcome(), []
    monkeypatch.setattr(bulk, "SMALL_BYTES", 0)
    monkeypatch.setattr(bulk, "_HEAD_BYTES", 500)
    monkeypatch.setattr(
        read, "read_in_bulk", lambda *args: used.append(bulk.read_in_bulk(*args)) or used[0]
    )
    if isinstance(expected, str):
        assert outcome() == expected
    else:
        pd.testing.assert_frame_equal(outcome(), expected, check_exact=flaw != "huge")
    assert used[0] is not None or flaw not in ("none", "blank")
