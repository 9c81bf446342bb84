"""Compressed files, and the limit on a file's size."""

import bz2
import gzip
import io
import lzma
import subprocess
import sys
import tracemalloc
import zipfile

import pytest

import plaqr_formula as pq
from plaqr_formula.tables import unpack

CSV = b"y,x\n1,2\n3,4\n5,6\n7,8\n"


def zipped(*members):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as archive:
        for at, content in enumerate(members):
            archive.writestr(str(at), content)
    return out.getvalue()


PACKERS = {
    "plain": bytes,
    "gzip": gzip.compress,
    "xz": lambda content: lzma.compress(content, preset=0),
    "zip": zipped,
    **{f"bzip2 -{n}": lambda content, n=n: bz2.compress(content, n) for n in (1, 5, 9)},
}


@pytest.mark.parametrize("kept", [8, 2**28], ids=["measured first", "read once"])
@pytest.mark.parametrize("packer", PACKERS)
def test_every_compression_reads(tmp_path, monkeypatch, packer, kept):
    monkeypatch.setattr(unpack, "_UNMEASURED_BYTES", kept)
    (tmp_path / "a").write_bytes(PACKERS[packer](CSV))
    assert pq.read_table(tmp_path / "a").to_dict("list") == {"y": [1, 3, 5, 7], "x": [2, 4, 6, 8]}


def test_a_header_that_starts_like_bzip2_is_text(tmp_path):
    (tmp_path / "a").write_bytes(b"BZh91" + CSV)
    assert list(pq.read_table(tmp_path / "a")) == ["BZh91y", "x"]


@pytest.mark.parametrize("packer", ["plain", "gzip", "xz", "zip", "bzip2 -1", "workbook"])
def test_a_file_past_the_limit_is_refused_without_being_held(tmp_path, monkeypatch, packer):
    monkeypatch.setattr(unpack, "_MOST_BYTES", 2**24)
    monkeypatch.setattr(unpack, "_UNMEASURED_BYTES", 2**20)
    pack = PACKERS.get(packer, lambda content: zipped(content, b""))
    (tmp_path / "a").write_bytes(pack(b"1" * (2**24 + 1)))
    tracemalloc.start()
    try:
        with pytest.raises(pq.PlaqrError, match="a: it holds over"):
            pq.read_table(tmp_path / "a")
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


@pytest.mark.skipif(sys.platform != "linux", reason="limits the address space")
def test_small_files_and_pipes_read_under_a_memory_limit(tmp_path):
    for name, pack in PACKERS.items():
        (tmp_path / name).write_bytes(pack(CSV))
    code = (
        "import resource, sys, plaqr_formula as pq\n"
        "used = int(open('/proc/self/statm').read().split()[0]) * resource.getpagesize()\n"
        "resource.setrlimit(resource.RLIMIT_AS, (used + 2**31, used + 2**31))\n"
        "print(*(len(pq.read_table(path)) for path in sys.argv[1:]))"
    )
    command = [sys.executable, "-c", code, "/dev/stdin", *tmp_path.iterdir()]
    done = subprocess.run(command, input=gzip.compress(CSV), capture_output=True)
    assert done.stdout.split() == [b"4"] * (len(PACKERS) + 1), done.stderr
