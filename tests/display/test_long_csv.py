"""The CSV of many rows is what Python's writer gives."""

import csv
import io

import numpy as np

from plaqr_formula.display import text_table


def test_numbers_of_every_size_keep_all_their_digits():
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000) * 10.0 ** rng.integers(-8, 20, 20_000)
    x[::7] = x[::7].round()
    text = "".join(text_table.columns_csv({"x": x}, np.arange(len(x))))
    assert text.split() == ["x", *map(repr, x.tolist())]


def test_it_is_spelled_as_by_the_csv_module(monkeypatch):
    monkeypatch.setattr(text_table, "_ROWS_AT_ONCE", 4)
    names = ["a,b", 'say "x"', "two\nlines", "=1+1", "", "a,b", "\rx", "é"]
    numbers = [0.0, -0.0, np.nan, 1e-300, np.inf, 0.1 + 0.2, 0.1 + 0.2, 1e16]
    columns = {"a name, too": np.array(names, object), "x": np.array(numbers)}
    columns |= {"y": np.array(numbers[::-1]), "n": np.arange(8)}
    order, out = np.array([7, 0, 3, 2, 1, 6, 5, 4]), io.StringIO()
    names[3], names[6], numbers[2] = "'=1+1", "'\rx", ""
    csv.writer(out).writerows(
        [columns, *((names[i], numbers[i], numbers[7 - i], i) for i in order.tolist())]
    )
    assert "".join(text_table.columns_csv(columns, order)) == out.getvalue()
