"""numba's cache and options, tried on a copy of the package in fresh processes."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import plaqr_formula as pq

ENGINE = {
    "__init__.py": "",
    "constants.py": "FACTOR = 2\n",
    "steps.py": (
        "from ..jit import step\nfrom .constants import FACTOR\n"
        "@step\ndef scaled(x): return FACTOR * x + 0\n"
    ),
    "main.py": (
        "from ..jit import entry\nfrom .steps import scaled\n"
        "@entry\ndef answer(x): return scaled(x)\n"
    ),
}


@pytest.fixture
def backends(tmp_path):
    package, ignore = tmp_path / "plaqr_formula", shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(pq.__file__).parent, package, ignore=ignore)
    return package / "backends"


def python(folder, code, **variables):
    """Return what some code prints, and whether it compiled a kernel."""
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | variables
    command = [sys.executable, "-B", "-c", code]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip(), "compiling the solver" in done.stderr


def test_a_change_to_any_kernel_source_is_compiled(tmp_path, backends):
    engine = backends / "other"
    engine.mkdir()
    for name, text in ENGINE.items():
        (engine / name).write_text(text)
    code = "from plaqr_formula.backends.other.main import answer; print(answer(10))"
    code += "; import gc; assert gc.isenabled()"
    assert python(tmp_path, code) == ("20", True)
    assert python(tmp_path, code) == ("20", False)
    (engine / "steps.py").write_text(ENGINE["steps.py"].replace("+ 0", "+ 1"))
    assert python(tmp_path, code) == ("21", True)
    (engine / "constants.py").write_text("FACTOR = 3\n")
    assert python(tmp_path, code) == ("31", True)


def test_only_private_options_that_numba_has_are_passed():
    from plaqr_formula.backends import jit

    assert jit._if_known(nogil=True, since_removed=True) == {"nogil": True}


@pytest.mark.skipif(sys.platform == "win32", reason="moves the user's cache folder by variables")
def test_the_simplex_needs_no_private_option_and_no_writable_cache(tmp_path, backends):
    blocked = backends / "simplex" / "__pycache__"
    blocked.touch()  # a file in the place of a folder stops even the superuser
    formula = "bw ~ lin(genes*) | nlam=5"
    code = (
        "import numba.core.cpu, plaqr_formula as pq\n"
        "del numba.core.cpu.CPUTargetOptions\n"
        "from plaqr_formula.backends import jit\n"
        "assert set(jit._OPTIONS) == {'nogil', 'fastmath', 'error_model'}\n"
        f"path = pq.fit({formula!r}, pq.datasets.birthweight(100, 60)).path\n"
        "assert set(path['backend'].values.flat) - {''} == {'simplex'}\n"
        "print(float(path['objective'].sum()))"
    )
    total, compiled = python(tmp_path, code, HOME=str(blocked), XDG_CACHE_HOME=str(blocked))
    expected = pq.fit(formula, pq.datasets.birthweight(100, 60)).path["objective"].sum()
    assert float(total) == pytest.approx(float(expected), rel=1e-10)
    assert compiled
    assert not list(tmp_path.rglob("*.nbi"))
