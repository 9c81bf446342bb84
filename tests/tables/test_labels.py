"""Ids, gene names and levels that look like numbers survive a trip through a file."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from conftest import quiet

import plaqr_formula as pq
from plaqr_formula.cli import main

IDS = ["007", "0012", "12", "2310009E13", "NA"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(frame, name, **options):
    (frame.to_excel if name.endswith("xlsx") else frame.to_csv)(name, **options)
    return name


def predicted(capsys, *arguments):
    assert main(["predict", "f.nc", *arguments]) == 0
    rows = list(csv.reader(io.StringIO(capsys.readouterr().out)))[1:]
    return [row[0] for row in rows], [float(row[1] or "nan") for row in rows]


@pytest.mark.parametrize("name", ["new.csv", "new.xlsx"])
@pytest.mark.parametrize(
    "ids", [IDS, IDS[:4], ["a", "", "NA"], ["1.10", "1.1", "1,5"], ["TRUE", "false"], [1.234, 2.5]]
)
def test_row_labels_come_back_as_typed(data, capsys, ids, name):
    pq.fit("y ~ x0", data).save("f.nc")
    new = data[["x0", "x1"]][: len(ids)].set_axis(ids)
    assert predicted(capsys, write(new, name))[0] == list(map(str, ids))


def test_whole_number_labels_are_integers(data):
    index = pq.read_table(write(data[:3].set_axis([5, -2, 10]), "new.csv")).index
    pd.testing.assert_index_equal(index, pd.Index([5, -2, 10]))


def test_a_missing_label_in_parquet_prints_as_nothing(data, capsys):
    pq.fit("y ~ x0", data).save("f.nc")
    data[:2].set_axis(["3", None]).to_parquet("new.parquet")
    assert predicted(capsys, "new.parquet")[0] == ["3", ""]


@pytest.mark.parametrize("ids", [IDS, IDS[:4]])
@pytest.mark.parametrize("corner", ["", "name"])
@pytest.mark.parametrize("turned", [False, True])
def test_ids_and_gene_names_survive_a_join(data, capsys, ids, corner, turned):
    data = data.rename(columns=dict(zip(data.columns, ids, strict=False)))
    fit = pq.fit("y ~ u + " + " + ".join(f"`{name}`" for name in ids), data)
    fit.save("f.nc")
    samples = [*ids, "5"]
    new = data[: len(samples)].set_axis(samples)
    write(new[["u"]], "clinic.csv", index_label="id")
    write(new[ids][::-1].T if turned else new[ids][::-1], "genes.csv", index_label=corner)
    for choice in ([], ["--id", "id"]):
        labels, values = predicted(capsys, "clinic.csv", "--expression", "genes.csv", *choice)
        assert labels == samples
        np.testing.assert_allclose(values, fit.predict(new)[:, 0])
    joined = pq.join_expression("clinic.csv", "genes.csv")
    assert (list(joined.index), list(joined.columns)) == (samples, ["u", *ids])


def test_padding_is_ignored_only_where_it_tells_no_ids_apart():
    clinical = pd.DataFrame({"id": ["7", "012", "12", None], "y": [0.5, 1.5, 2.5, 3.5]})
    matrix = pd.DataFrame([[7.0, 12, 99]], ["gene"], ["007", "12", None])
    with pytest.warns(pq.PlaqrWarning, match="2 samples only in the clinical table.*'012'"):
        joined = pq.join_expression(clinical, matrix)
    assert joined["gene"].to_dict() == {"7": 7, "12": 12}


@pytest.mark.parametrize("name", ["new.csv", "new.xlsx"])
@pytest.mark.parametrize(
    "levels", [("01", "02", "A1"), ("TRUE", "FALSE", "maybe"), ("1.0", "1.50", "x")]
)
def test_levels_that_look_like_numbers_match(data, capsys, levels, name):
    data["g"] = data["g"].map(dict(zip("abc", levels, strict=True)))
    fit = pq.fit("y ~ x0 + g | tau=[0.2,0.8]", write(data, "old.csv"))
    new = data.loc[data["g"] != levels[2], ["y", "x0", "g"]]
    write(new, name)
    np.testing.assert_allclose(fit.predict(name), fit.predict(new))
    from_file, from_frame = (fit.predict_interval(d, 0.6, calibration=d) for d in (name, new))
    np.testing.assert_allclose(from_file["upper"], from_frame["upper"])
    fit.save("f.nc")
    np.testing.assert_allclose(predicted(capsys, name)[1], fit.predict(new)[:, 0])


@pytest.mark.parametrize(
    ("terms", "levels", "dtype"),
    [
        ("lin(`a g`, x0)", ["01", "02", "A1"], "category"),
        ("C(`a g`):x0", ["01", "02", "A1"], object),
        ("s(z, by=`a g`)", ["01", "02", "A1"], object),
        ("I(`a g` == '01')", ["01", "02", "A1"], object),
        ("I(h.isin(['01']))", ["01", "02", "A1"], object),
        ("`a g`", [1, 2, 3], "category"),
        ("I(`a g` == 1)", [1, 2, 3], "category"),
        ("`a g`", [True, False, True], "category"),
    ],
)
def test_a_file_is_read_with_the_types_of_the_training_data(data, terms, levels, dtype):
    data["h"] = data["a g"] = data["g"].map(dict(zip("abc", levels, strict=True))).astype(dtype)
    with quiet():
        fit = pq.fit(f"y ~ {terms}", data)
    fit.save("f.nc")
    new = data[data["g"] != "c"]
    for model in (fit, pq.load("f.nc", trusted=True)):
        np.testing.assert_allclose(model.predict(write(new, "new.csv")), fit.predict(new))


def test_padded_numbers_under_c_stay_numbers(data):
    data["g"] = data["g"].map({"a": "01", "b": "02", "c": "03"})
    fit = pq.fit("y ~ x0 + C(g)", write(data, "old.csv"))
    expected = fit.predict()[:9].to_numpy()
    data.loc[0, "g"], expected[0] = None, np.nan
    np.testing.assert_allclose(fit.predict(write(data[:9], "new.csv")), expected)


@pytest.mark.parametrize("names", [["a", "b", "c"], [1, 2, 3]])
def test_row_names_beside_one_column_of_text_keep_their_header(tmp_path, names):
    frame = pd.DataFrame({"diet": ["low", "high", "low"]}, index=names)
    frame.to_csv(tmp_path / "one.csv")
    pd.testing.assert_frame_equal(pq.read_table(tmp_path / "one.csv"), frame)
    (tmp_path / "titled.csv").write_text(",Diets\ndiet,dose\nlow,1\nhigh,2\n")
    assert list(pq.read_table(tmp_path / "titled.csv")) == ["diet", "dose"]
