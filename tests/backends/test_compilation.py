"""numba's cache and options, tried on copies of the source in fresh processes."""

import os
import re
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
ANSWER = "from plaqr_formula.backends.other.main import answer; print(answer(10))"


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


@pytest.fixture
def engine(tmp_path):
    """A small engine beside jit.py alone, so that each process imports little more than numba."""
    folder = tmp_path / "plaqr_formula" / "backends" / "other"
    folder.mkdir(parents=True)
    shutil.copy(Path(pq.__file__).parent / "backends" / "jit.py", folder.parent)
    for package in folder.parents[:2]:
        (package / "__init__.py").touch()
    for name, text in ENGINE.items():
        (folder / name).write_text(text)
    return folder


@pytest.mark.slow
def test_a_change_to_any_kernel_source_is_compiled(tmp_path, engine):
    code = ANSWER + "; import gc; assert gc.isenabled()"
    assert python(tmp_path, code) == ("20", True)
    assert python(tmp_path, code) == ("20", False)
    (engine / "steps.py").write_text(ENGINE["steps.py"].replace("+ 0", "+ 1"))
    assert python(tmp_path, code) == ("21", True)
    (engine / "constants.py").write_text("FACTOR = 3\n")
    assert python(tmp_path, code) == ("31", True)


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.slow
def test_a_truncated_cache_file_is_done_without_and_then_replaced(tmp_path, engine, ending):
    python(tmp_path, ANSWER)
    (file,) = engine.rglob(f"*.{ending}")
    file.write_bytes(file.read_bytes()[:40])
    assert python(tmp_path, ANSWER) == ("20", True)
    assert python(tmp_path, ANSWER) == ("20", True)
    assert python(tmp_path, ANSWER) == ("20", False)


@pytest.mark.skipif(sys.platform == "win32", reason="limits the size of files")
@pytest.mark.slow
def test_a_full_disk_costs_only_the_cache(tmp_path, engine):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (20, 20)); "
    assert python(tmp_path, full + ANSWER) == ("20", True)
    assert not list(engine.rglob("*.nb?"))
    python(tmp_path, ANSWER)
    next(engine.rglob("*.nbi")).write_bytes(b"")
    assert python(tmp_path, full + ANSWER) == ("20", True)


def test_no_kernel_imports_a_private_part_of_numba():
    source = "".join(p.read_text("utf-8") for p in Path(pq.__file__).parent.rglob("*.py"))
    imports = set(re.findall(r"^(?:from|import) (numba\.core.*)", source, re.MULTILINE))
    assert imports == {"numba.core import event"}  # this one is documented


def test_only_private_options_that_numba_has_are_passed():
    from plaqr_formula.backends import jit

    assert jit._if_known(nogil=True, since_removed=True) == {"nogil": True}


@pytest.mark.skipif(sys.platform == "win32", reason="moves the user's cache folder by variables")
@pytest.mark.slow
def test_the_simplex_needs_no_private_option_and_no_writable_cache(tmp_path, backends):
    blocked = backends / "simplex" / "__pycache__"
    blocked.touch()  # a file in the place of a folder stops even the superuser
    formula = "bw ~ lin(genes*) | nlam=5"
    code = (
        "import numba.core.cpu, plaqr_formula as pq\n"
        "del numba.core.codegen.JITCodeLibrary\n"
        "del numba.core.cpu.CPUTargetOptions\n"
        "from plaqr_formula.backends import jit\n"
        "assert set(jit._OPTIONS) == {'nogil', 'fastmath', 'error_model'}\n"
        f"path = pq.fit({formula!r}, pq.datasets.birthweight(100, 60)).path\n"
        "assert set(path['backend'].values.flat) - {''} == {'simplex'}\n"
        "print(float(path['objective'].sum()))"
    )
    nowhere = {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked)}
    total, compiled = python(tmp_path, code, NUMBA_OPT="0", **nowhere)  # it compiles sooner
    expected = pq.fit(formula, pq.datasets.birthweight(100, 60)).path["objective"].sum()
    assert float(total) == pytest.approx(float(expected), rel=1e-10)
    assert compiled
    assert not list(tmp_path.rglob("*.nbi"))
