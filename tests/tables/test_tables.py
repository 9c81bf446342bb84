import contextlib
import gzip
import io
import os

import numpy as np
import pandas as pd
import pytest
from conftest import quiet
from hypothesis import given, settings
from hypothesis import strategies as st

import plaqr_formula as pq

CLEAN = pd.DataFrame(
    {
        "y": [1.5, -2.25, 1234.5, 4.0],
        "größe": [1, 2, 3, 4],
        "x": [0.125, np.nan, 2, 1e-7],
        "g": ["a", "b, c", "None", "a"],
    }
)
CSV = CLEAN.to_csv(index=False)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        return pq.read_table(tmp_path / "data", **options)

    return read


def workbook(**sheets):
    out = io.BytesIO()
    with pd.ExcelWriter(out, engine="openpyxl") as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, index=False, startrow=2, startcol=1)
            writer.sheets[name]["A1"] = "A title"
    return out.getvalue()


FORMS = {
    "plain": CSV,
    "bom": CSV.encode("utf-8-sig"),
    "utf16": CLEAN.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf16 unmarked": CSV.encode("utf-16-le"),
    "gzip": gzip.compress(CSV.encode()),
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "decimal commas": CLEAN.to_csv(index=False, sep=";", decimal=","),
    "thousands": CLEAN.to_csv(index=False, sep=";", decimal=",").replace("1234,5", "1.234,5"),
    "hint": "sep=;\n" + CLEAN.to_csv(index=False, sep=";"),
    "title": "Study 7, exported today\n\n" + CSV,
    "padded title": "Study 7,,,\n,,,\n" + CSV,
    "blank rows": CSV.replace("\n", "\n\n,,,\n"),
    "padding": CLEAN.to_csv(index=False, sep="\t").replace("\t", " \t "),
    "trailing separator": CSV.replace("\n", ",\n"),
    "spaces": CLEAN.to_csv(index=False, sep=" ", na_rep="NA"),
    **{
        f"missing {na}": CLEAN.to_csv(index=False, na_rep=na)
        for na in ("NA", "#N/A", ".", "-", "null")
    },
    "write.csv": CLEAN.to_csv(),
    "write.table": CLEAN.to_csv(sep=" ", na_rep="NA", index_label=False),
    "excel": workbook(data=CLEAN),
    "parquet": CLEAN.to_parquet(),
}


@pytest.mark.parametrize("form", FORMS)
def test_files_as_people_save_them(read, form):
    pd.testing.assert_frame_equal(read(FORMS[form]), CLEAN, check_index_type=False)


def test_guesses_are_made_aloud(read):
    with pytest.warns(pq.PlaqrWarning, match="Windows-1252.*größe"):
        pd.testing.assert_frame_equal(read(CSV.encode("cp1252")), CLEAN)
    with pytest.warns(pq.PlaqrWarning, match="Source: a registry"):
        pd.testing.assert_frame_equal(read(CSV + "\nSource: a registry\n"), CLEAN)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("y;x\n1,234;2\n3,100;4\n", "decimal="),
        ("y;x\n1,5;2.5\n3,1;4\n", "both a decimal point"),
        ("y,x,z\n1,2,3\n4,5,6\n1,2\n7,8,9\n", "line 4 has 2 cells"),
        ('y,x,z\n1,"2,3\n4,5,6\n7,8,9\n', "line 2"),
        ("1.5,2.5\n3.5,4.5\n", "header"),
        ("g,x\na,1\nb,2\nTotal,3\n", "'Total' row"),
        ("", "no data rows"),
        (";a\nb\nc;d\n", "line"),
        (CSV.encode() + b"1,2,3,\xff\n", "line 6 is not"),
        (gzip.compress(CSV.encode())[:-12], "cut short"),
        (workbook(a=CLEAN, b=CLEAN), "sheet="),
        (b"PAR1 and no more", "Parquet"),
        (bytes(range(256)), "text|not CSV"),
    ],
    ids=range(13),
)
def test_doubt_is_an_error(read, content, message):
    with pytest.raises(pq.PlaqrError, match=message):
        read(content)


def test_arguments_settle_doubt(read):
    assert read("y;x\n1,234;2\n3,100;4\n", decimal=",")["y"].tolist() == [1.234, 3.1]
    assert read(workbook(a=CLEAN, b=CLEAN[:2]), sheet="b").shape == (2, 4)
    assert list(read("ř,x\n1,2\n".encode("cp1250"), encoding="cp1250")) == ["ř", "x"]


PIECES = [*',;\t \n\n"#.-e012', "\r\n", "NA", "a", "1,5", "é", "TRUE", "sep=", "Total", "\0"]


@settings(
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("PLAQR_CASES", 300)),
)
@given(
    content=st.binary()
    | st.lists(st.sampled_from(PIECES), max_size=40).map(lambda p: "".join(p).encode())
)
def test_any_bytes_give_a_frame_or_our_error(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "fuzz"
    path.write_bytes(content)
    with contextlib.suppress(pq.PlaqrError), quiet():
        assert len(pq.read_table(path))


def test_joining_an_expression_matrix(tmp_path):
    clinical = pd.DataFrame({"sample": ["s3", "s1", "s9", "s2"], "y": [3.0, 1, 9, 2]})
    matrix = pd.DataFrame(
        {"gene": ["A", "B"], "s1": [1.0, 10], "s2": [2.0, 20], "s3": [3.0, 30], "s4": 0.0}
    )
    matrix.to_csv(tmp_path / "genes.tsv", sep="\t", index=False)
    for expression in (
        tmp_path / "genes.tsv",
        matrix.set_index("gene"),
        matrix.set_index("gene").T,
    ):
        with pytest.warns(pq.PlaqrWarning, match="'s9'.*'s4'"):
            joined = pq.join_expression(clinical, expression)
        assert joined.to_dict("list") == {"y": [3, 1, 2], "A": [3, 1, 2], "B": [30, 10, 20]}
        assert list(joined.index) == ["s3", "s1", "s2"]
    with pytest.raises(pq.PlaqrError, match="No sample id matches"):
        pq.join_expression(clinical, matrix, on="y")
    with pytest.raises(pq.PlaqrError, match="repeats the sample 's1'"):
        pq.join_expression(clinical.replace("s9", "s1"), matrix)
