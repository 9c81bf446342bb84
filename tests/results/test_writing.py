"""Who may read a file while it is written, and afterwards."""

import os
import stat
import sys
from pathlib import Path

import pytest
import xarray as xr

import plaqr_formula as pq
from plaqr_formula.files import write_text

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="POSIX modes")

WRITERS = {
    "netcdf": lambda fit, path: fit.save(path, data=True),
    "csv": lambda fit, path: fit.summary().to_csv(path),
    "report": lambda fit, path: fit.report(path, partitions=0, draws=0),
}


def mode(path):
    return stat.S_IMODE(os.stat(path).st_mode)


@pytest.fixture(autouse=True)
def umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.slow
def test_a_private_file_is_private_while_it_is_replaced(data, tmp_path, monkeypatch, writer):
    fit, modes = pq.fit("y ~ x0", data), []

    def watch(owner, name, position):
        write = getattr(owner, name)

        def watched(*arguments, **keywords):
            modes.append(mode(arguments[position]))
            write(*arguments, **keywords)
            modes.append(mode(arguments[position]))

        monkeypatch.setattr(owner, name, watched)

    watch(Path, "write_bytes", 0)
    watch(xr.Dataset, "to_netcdf", 1)
    target = tmp_path / "out"
    target.touch(0o600)
    WRITERS[writer](fit, target)
    assert modes == [0o600, 0o600]
    assert mode(target) == 0o600
    assert target.stat().st_size > 0
    assert os.listdir(tmp_path) == ["out"]


@pytest.mark.parametrize("writer", ["netcdf", "csv"])
def test_a_new_file_follows_the_umask_and_an_old_one_keeps_its_mode(fit, tmp_path, writer):
    os.umask(0o027)
    WRITERS[writer](fit, tmp_path / "out")
    assert mode(tmp_path / "out") == 0o640
    (tmp_path / "out").chmod(0o464)
    WRITERS[writer](fit, tmp_path / "out")
    assert mode(tmp_path / "out") == 0o464


def test_one_group_s_rights_never_pass_to_another(tmp_path, monkeypatch):
    target = tmp_path / "out"
    target.touch(0o640)
    own = target.stat().st_gid
    other = next((group for group in os.getgroups() if group != own), own + 1)
    try:
        os.chown(target, -1, other)
    except OSError:
        pytest.skip("the user has only one group")
    write_text(target, "one")
    assert (target.stat().st_gid, mode(target)) == (other, 0o640)

    def refuse(*arguments):
        raise PermissionError

    monkeypatch.setattr(os, "chown", refuse)
    write_text(target, "two")
    assert (target.stat().st_gid, mode(target)) == (own, 0o600)
