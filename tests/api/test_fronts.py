"""The command, scikit-learn, Dask, and how a process starts and stops."""

import io
import os
import signal
import subprocess
import sys
import time

import joblib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import quiet
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import plaqr_formula as pq
from plaqr_formula.cli import main
from plaqr_formula.sklearn import PlaqrRegressor

FORMULA = "y ~ g + lin(x*) | tau=[0.3,0.7], nlam=8"


@pytest.fixture
def folder(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data.to_csv("data.csv", index=False)
    return tmp_path


@pytest.mark.slow
def test_fit_then_predict(data, folder, capsys):
    outputs = ["--save=f.nc", "--coef=c.csv", "--report=r.html", "--partitions=0", "--draws=0"]
    assert main(["fit", FORMULA, "data.csv", *outputs]) == 0
    fit = pq.fit(FORMULA, data)
    assert capsys.readouterr().out == f"{fit}\n"
    np.testing.assert_allclose(
        pd.read_csv("c.csv", index_col=0).loc["x0"], fit.coef().sel(feature="x0")
    )
    assert main(["predict", "f.nc", "data.csv"]) == 0
    np.testing.assert_allclose(
        pd.read_csv(io.StringIO(capsys.readouterr().out), index_col=0), fit.predict()
    )
    assert sorted(os.listdir()) == ["c.csv", "data.csv", "f.nc", "r.html"]


def test_a_second_file_of_genes(data, folder, capsys):
    data.index = [f"s{i}" for i in range(120)]
    data[["y", "g"]].to_csv("clinic.csv", index_label="id")
    data.filter(like="x")[:0:-1].T.to_csv("genes.csv")
    assert main(["fit", FORMULA, "clinic.csv", "--expression", "genes.csv"]) == 0
    out, err = capsys.readouterr()
    assert out == f"{pq.fit(FORMULA, data[1:])}\n"
    assert "warning: Left out 1 sample only in the clinical table ('s0')" in err


@pytest.mark.parametrize(
    "arguments",
    [
        ["fit", "y ~ nope", "data.csv"],
        ["fit", "y ~ x0", "absent.csv"],
        ["fit", "y ~ x0", "data.csv", "--coef", "data.csv"],
        ["fit", "y ~ x0", "data.csv", "--save", "no/folder.nc"],
        ["fit", "y ~ x0", "data.csv", "--draws", "0"],
        ["predict", "data.csv", "data.csv"],
    ],
)
def test_mistakes_exit_with_2(folder, capsys, arguments):
    assert main(arguments) == 2
    out, err = capsys.readouterr()
    assert (out, err[:7]) == ("", "plaqr: ")
    assert os.listdir() == ["data.csv"]


@pytest.mark.slow
def test_the_estimator_passes_scikit_learn_s_checks():
    reason = "the criterion that chooses lambda counts rows, not weights"
    expected = {"check_sample_weight_equivalence_on_dense_data": reason}
    estimator = PlaqrRegressor(options={"nlam": 15})
    with quiet():
        results = check_estimator(estimator, expected_failed_checks=expected, on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 45


def test_pipelines_and_searches(data):
    x, y = data.drop(columns="y"), data["y"]
    estimator = PlaqrRegressor("g + lin(x*) + s(z) | tau=0.3")
    with quiet():
        search = GridSearchCV(estimator, {"lam": [5, 0.1]}, cv=3).fit(x, y)
    expected = pq.fit("y ~ g + lin(x*) + s(z) | tau=0.3, lam=0.1", data)
    np.testing.assert_allclose(search.predict(x), expected.predict()[:, 0])
    for formula in (None, "y ~ lin(x*)"):
        pipeline = make_pipeline(StandardScaler(), PlaqrRegressor(formula, lam=0.15))
        assert np.flatnonzero(pipeline.fit(x.filter(like="x"), y)[-1].coef_).tolist() == [0, 1]


@pytest.mark.slow
def test_dask_gives_the_serial_numbers(data):
    from distributed import Client, LocalCluster, get_task_stream

    def work():
        fit = pq.fit("y ~ g + lin(x*, screen=6) | tau=[0.3,0.6], penalty=lasso, nlam=6", data)
        return fit.path, fit.partitions(3), fit.infer(draws=100), fit.lack_of_fit(3)

    serial = work()
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster):
        with joblib.parallel_config(backend="dask"), get_task_stream() as stream:
            spread = work()
        assert len(stream.data) >= 8
    for one, other in zip(serial, spread, strict=True):
        xr.testing.assert_identical(one, other)


class ListsOnly(joblib.parallel.ThreadingBackend):
    supports_return_generator = False


@pytest.mark.parametrize("pool", ["multiprocessing", ListsOnly()], ids=["processes", "custom"])
@pytest.mark.slow
def test_joblib_backends_without_generators_give_the_serial_numbers(data, pool):
    def work():
        def own(values):
            return values**2

        formula = "y ~ own(u) + lin(x*, screen=6) | tau=[0.3,0.6], nlam=6, select=cv"
        with quiet():
            fit = pq.Model(formula, data).fit(constraints=lambda v: [v.coef("own(u)") <= 9])
            return fit.path, fit.partitions(2), fit.update(select="bic").lack_of_fit(2)

    serial = *work(), pq.fit("y ~ x0 + x1", data).infer(draws=100)
    with joblib.parallel_config(backend=pool, n_jobs=2):
        spread = *work(), pq.fit("y ~ x0 + x1", data).infer(draws=100)
    for one, other in zip(serial, spread, strict=True):
        xr.testing.assert_identical(one, other)


def python(code):
    return subprocess.Popen([sys.executable, "-u", "-c", code], stdout=subprocess.PIPE, text=True)


@pytest.mark.slow
def test_imports_are_lazy():
    code = (
        "import sys, plaqr_formula as pq\n"
        "heavy = 'cvxpy matplotlib jinja2 h5netcdf sklearn dask openpyxl numba'.split()\n"
        "from plaqr_formula.cli import make_parser\n"
        "make_parser().format_help()\n"
        "print('numpy' in sys.modules)\n"
        "from plaqr_formula import *\n"
        "print([name for name in [*heavy, 'scipy.optimize'] if name in sys.modules])\n"
        "pq.fit('bw ~ lin(genes*) | nlam=3', pq.datasets.birthweight(100, 60))\n"
        "print('cvxpy' in sys.modules)"
    )
    assert python(code).communicate()[0].split() == ["False", "[]", "False"]


def test_a_missing_extra_names_its_install_command(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    (tmp_path / "a.parquet").write_bytes(b"PAR1")
    with pytest.raises(pq.PlaqrError, match=r'pip install "\.\[parquet\]"'):
        pq.read_table(tmp_path / "a.parquet")


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize("jobs", [1, 2])
@pytest.mark.slow
def test_ctrl_c_ends_a_long_fit(jobs):
    process = python(
        "import signal, plaqr_formula as pq\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "data = pq.datasets.simulate(4000, 1500).data\n"
        "pq.fit('y ~ x1', data)\n"
        f"model = pq.Model('y ~ lin(x*) | tau=[.3,.5], lam=[1e-3,1e-4], n_jobs={jobs}', data)\n"
        "try: print('started'); model.fit()\n"
        "except KeyboardInterrupt: print('interrupted')"
    )
    try:
        assert process.stdout.readline() == "started\n"
        time.sleep(1)
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=60)[0] == "interrupted\n"
    finally:
        process.kill()


def test_scan_writes_every_test_with_the_strongest_first(data, folder, capsys):
    assert main(["scan", FORMULA, "data.csv"]) == 0
    out, err = capsys.readouterr()
    table = pd.read_csv(io.StringIO(out), index_col=["tau", "feature"])
    assert table["p_adjusted"].is_monotonic_increasing
    expected = pq.Model(FORMULA, data).scan().to_dataframe(["tau", "feature"])
    pd.testing.assert_frame_equal(table, expected.loc[table.index], check_index_type=False)
    assert "tau=0.3: adjusted p <= 0.05 for 'x0', 'x1'" in err
    assert main(["scan", FORMULA, "data.csv", "-o", "scan.csv"]) == 0
    assert (folder / "scan.csv").read_bytes() == out.encode()


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("gene,set", "{name},{label}"),
        (",set", "{name},{label}"),
        ('"","gene","set"', '"{count}","{name}","{label}"'),
        ("gene\tother\tset", "{name}\tz\t{label}"),
    ],
)
@pytest.mark.parametrize("labels", [["1", "01", "1.0"], ["A", "B b", "C"]])
def test_groups_come_from_a_file(data, folder, capsys, header, line, labels):
    given = {f"x{j}": labels[j % 3] for j in range(12)}
    lines = [line.format(count=j, name=name, label=given[name]) for j, name in enumerate(given, 1)]
    (folder / "sets.txt").write_text("\n".join([header, *lines]))
    formula = "y ~ lin(x*, groups=set) | lam=0.05"
    assert main(["fit", formula, "data.csv", "--groups", "sets.txt"]) == 0
    assert capsys.readouterr().out == f"{pq.fit(formula, data, groups={'set': given})}\n"
    assert main(["scan", formula, "data.csv", "--groups", "sets.txt"]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out), dtype=str)
    assert dict(zip(table["feature"], table["group"], strict=True)) == given


@pytest.mark.parametrize(
    ("text", "more", "message"),
    [
        ("gene\nx0\nx1", [], "has the header 'gene'. "),
        ("set,gene\nA,x0\nA,x1", [], "a header such as gene,set"),
        ("", [], "a header such as gene,set"),
        ("x0,A\nx1,B\nx2,A", [], "has the header 'x0', 'A'"),
        ("gene,set\nx0,A\nx0,B", [], "several labels"),
        ("gene,set\nx0,A", ["--coef", "sets.csv"], "already an input"),
    ],
)
def test_a_bad_file_of_groups_is_refused(folder, capsys, text, more, message):
    (folder / "sets.csv").write_text(text)
    assert main(["fit", "y ~ lin(x*, groups=set)", "data.csv", "--groups", "sets.csv", *more]) == 2
    assert message in capsys.readouterr().err
    assert main(["fit", "y ~ lin(x*)", "data.csv", "--groups", "sets.csv"]) == 2
    assert "no effect without a term" in capsys.readouterr().err
