import gc
import warnings

import matplotlib
import numpy as np
import pandas as pd
import pytest

import plaqr_formula as pq
from plaqr_formula.tables import matrices

matplotlib.use("Agg")


def pytest_collection_finish():
    gc.freeze()  # or else every full collection walks through all the imported libraries again


def make_data(n=120, p=12, seed=0):
    """Simulated: x0 and x1 matter, z has a curve, and level c of g shifts the response."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, p)), columns=[f"x{j}" for j in range(p)])
    data["z"], data["u"] = rng.uniform(0, 1, n), rng.normal(size=n)
    data["g"], data["w"] = rng.choice(list("abc"), n), rng.integers(1, 4, n)
    signal = 2 * data["x0"] - 1.5 * data["x1"] + np.sin(5 * data["z"]) + (data["g"] == "c")
    return data.assign(y=signal + 0.5 * rng.normal(size=n))


def quiet():
    """For tests that are not about the warnings which small samples draw."""
    return warnings.catch_warnings(action="ignore", category=pq.PlaqrWarning)


@pytest.fixture
def data():
    return make_data()


@pytest.fixture(params=["simplex", "cvxpy"])
def backend(request):
    return request.param


@pytest.fixture(params=["copied", "stored"])
def held(request, monkeypatch):
    """Small matrices are copied into the table, or treated as the large ones are."""
    if request.param == "stored":
        for name in ("LARGE_CELLS", "SPARSE_CELLS", "WIDE"):
            monkeypatch.setattr(matrices, name, 50)


@pytest.fixture
def unrendered(monkeypatch):
    """For tests of a report's words. Its plots are made, but matplotlib does not render them."""
    writer = "matplotlib.backends.backend_svg.FigureCanvasSVG.print_svg"
    monkeypatch.setattr(writer, lambda *_, **__: None)


@pytest.fixture(scope="session")
def fit():
    return pq.fit("y ~ u + g + lin(x*) + s(z) | tau=[0.25,0.5,0.75], nlam=20", make_data())
