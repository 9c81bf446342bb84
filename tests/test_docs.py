"""Run the manual's code, and the examples."""

import json
import re
import runpy
import shlex
import sys
from pathlib import Path

import joblib
import matplotlib.pyplot as plt
import pytest

from plaqr_formula.cli import main
from plaqr_formula.formula import options

pytestmark = pytest.mark.filterwarnings("ignore::plaqr_formula.PlaqrWarning")

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.fixture
def short_grid(monkeypatch):
    """Give every path 12 lambdas at most. The examples are run here, but not for their figures."""
    whole = options.PathOptions
    monkeypatch.setattr(
        options, "PathOptions", lambda lam, nlam, *rest: whole(lam, min(nlam, 12), *rest)
    )
    with joblib.parallel_config(backend="sequential"):  # another process would lay the whole grid
        yield


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_code_runs_and_links_lead_somewhere(page, capsys):
    scope = {"__name__": "__main__"}
    for language, code in blocks(page):
        if language == "python":
            exec(code, scope)
        elif language == "console":
            assert all(main(shlex.split(line)[1:]) == 0 for line in code.splitlines())
        elif language == "output":
            assert capsys.readouterr().out == code
    for target, anchor in re.findall(
        r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")
    ):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.slow
def test_the_notebook_is_executed_and_still_runs(short_grid):
    notebook = json.loads((ROOT / "examples/interactive.ipynb").read_text(encoding="utf-8"))
    scope = {}
    for cell in notebook["cells"]:
        if cell["cell_type"] == "code":
            assert cell["execution_count"]
            exec("".join(cell["source"]), scope)


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("replicate.py --quick --replications 1 --jobs 1", "| 300 | Q-oracle | literal | 0.00"),
        ("calibration.py --replications 1 --jobs 1", "all 20 right"),
        ("forecasts.py --replications 1 --jobs 1", "inside in time"),
        ("birthweight.py --splits 2", "LS-LASSO"),
        ("curves.py intercepts --replications 1 --jobs 1", "intercepts 160 4 0.9 | within"),
        ("serial.py check --replications 1 --jobs 1", "check 0.8 | rejects0.1"),
        ("signals.py clusters --replications 1 --jobs 1", "clusters normal 8 tau=0.5 |"),
        ("contrasts.py band controls --rows 150 --method ker --runs 1 --jobs 1", "whole curve"),
        ("censored_prediction.py scores --replications 1 --jobs 1", "scores fixed | right"),
        ("changes.py --replications 1 --jobs 1", "claims scale | change"),
        ("population.py slope --runs 2 --rows 200 --draws 20 --population 999 --jobs 1", "| true"),
        ("dependence.py unrelated --replications 1 --jobs 1", "unrelated 5 | inflation"),
        ("kinship.py power --rows 100 --every 20 --replications 1 --jobs 1", "t3 | chi-squared"),
        ("discoveries.py recovery check --replications 1 --jobs 1", "recovery t3 0.5 | score"),
        ("censored_selection.py noise check signals --runs 1 --jobs 1", "signals 0.4 | sets"),
        ("censored_slopes.py slopes sizes --runs 1 --draws 20 --rows 100", "n=100 |"),
    ],
)
@pytest.mark.slow
def test_the_paper_s_examples(script, expected, short_grid, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", script.split())
    monkeypatch.syspath_prepend(ROOT / "examples/paper")
    runpy.run_path(str(ROOT / "examples/paper" / sys.argv[0]), run_name="__main__")
    assert expected in capsys.readouterr().out
