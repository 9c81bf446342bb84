"""Work that has no room in memory is refused with its size and a remedy."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

import plaqr_formula as pq
from plaqr_formula import limits

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux reports a hard limit")
GB = 2**30


@on_linux
@pytest.mark.parametrize(
    ("groups", "files", "gigabytes"),
    [
        ("0::/", {}, 16),
        ("0::/", {"memory.max": 4 * GB}, 4),
        ("0::/job/step", {"job/memory.max": 3 * GB, "job/step/memory.max": "max"}, 3),
        ("5:cpu:/a\n4:memory:/job\n0::/", {"memory/job/memory.limit_in_bytes": 2 * GB}, 2),
        ("4:memory:/docker/abc", {"memory/memory.limit_in_bytes": 5 * GB}, 5),
        ("4:memory:/", {"memory/memory.limit_in_bytes": 2**63 - 4096}, 16),
    ],
)
def test_the_tightest_of_the_machine_and_its_control_groups_counts(
    groups, files, gigabytes, tmp_path, monkeypatch
):
    texts = {
        "proc/meminfo": f"MemTotal: {16 * 2**20} kB\nMemFree: 1 kB\nSwapTotal: 2048 kB\n",
        "proc/self/status": "Name:\tpython\nRssAnon:\t  1024 kB\n",
        "proc/self/cgroup": groups,
        **{f"sys/fs/cgroup/{name}": f"{size}\n" for name, size in files.items()},
    }
    for name, text in texts.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(limits, "_ROOT", tmp_path)
    monkeypatch.setattr("resource.getrlimit", lambda _: (-1, -1))
    assert limits.spare_bytes() == gigabytes * GB + 2**20


@on_linux
def test_under_ulimit_a_block_is_refused_only_if_it_cannot_be_had():
    program = """
import resource, numpy as np
from plaqr_formula import limits
cap = limits._sizes("proc/self/status")["VmSize"] + 2**30
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for columns in (125, 140):
    for attempt in (limits.check_cells, lambda *shape: np.empty(shape)):
        try:
            attempt(1_000_000, columns)
            print("fits")
        except (ValueError, MemoryError):
            print("refused")
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.split() == ["fits", "fits", "refused", "refused"], done.stderr


def test_a_refusal_names_the_size_and_the_remedy(monkeypatch):
    monkeypatch.setattr(limits, "spare_bytes", lambda: 1e9)
    limits.check_cells(100_000, 1000)
    with pytest.raises(pq.PlaqrError, match=r"100,000 x 1,000 .* 1.60 GB.* 1.00 GB.* Lower df\.$"):
        limits.check_cells(100_000, 1000, "Lower df.", copies=2)


def test_a_memory_error_in_the_constraints_stays_one(data):
    def constraints(v):
        raise MemoryError

    with pytest.raises(MemoryError):
        pq.Model("y ~ u", data).fit(constraints=constraints)


def test_a_group_fit_without_room_for_its_system_is_refused(monkeypatch):
    data = tall(300, 600)
    monkeypatch.setattr(limits, "spare_bytes", lambda: 2e7)
    with pytest.raises(pq.PlaqrError, match=r"The group fit .* fewer taus"):
        pq.fit("y ~ lin(x) | tau=[0.2,0.4,0.6,0.8], group=l2, lam=0", data)


def tall(n, p=2):
    rng = np.random.default_rng(0)
    return {"y": rng.normal(size=n), "x": rng.normal(size=(n, p))}


def scattered(n, p):
    x = sparse.random_array((n, p), density=2e-3, format="csc", random_state=0)
    return {"y": tall(n)["y"], "x": x}


TAUS = np.linspace(0.1, 0.9, 1000).tolist()


@pytest.mark.parametrize(
    ("data", "options", "said"),
    [
        ((scattered, 3000, 4000), {"penalty": "ridge"}, "3,000 x 3,000 .* penalty=lasso"),
        ((scattered, 5000, 3000), {"penalty": "ridge"}, "5,000 x 3,001 .* ridge keeps"),
        ((scattered, 4000, 2000), {"penalty": "ridge", "loss": "squared"}, "4,000 x 2,000"),
        ((tall, 2000), {"tau": TAUS, "noncrossing": True}, "1,000 x 2,000 .* noncrossing"),
        ((tall, 60, 5), {"tau": TAUS, "noncrossing": True, "penalty": "none"}, "6,000 x 6,000"),
        ((tall, 5000), {"tau": TAUS, "group": True}, "1,000 x 5,000 .* fewer taus"),
        ((tall, 60, 5000), {"tau": TAUS}, "1,000 x 5,001 .* fewer taus"),
        ((tall, 3000), {"penalty": "lasso", "folds": 3000}, "3,000 x 3,000 .* fewer folds"),
        ((tall, 9000), {"penalty": "ridge", "nlam": 3000}, "residuals .* 3,000 x 9,000 .* nlam"),
        ((tall, 100), {"tau": TAUS[::10], "nlam": 10_000}, "100 x 10,000 .* nlam"),
        ((tall, 50, 2000), {"penalty": "ridge", "nlam": 5000}, "1 x 5,000 .* nlam"),
    ],
)
def test_a_fit_without_room_is_refused_by_its_cause(data, options, said, monkeypatch):
    monkeypatch.setattr(limits, "spare_bytes", lambda: 1e8)
    with pytest.raises(pq.PlaqrError, match=said):
        pq.fit("y ~ lin(x)", data[0](*data[1:]), **options)


def test_inference_without_room_is_refused_by_its_cause(monkeypatch):
    fit = pq.fit("y ~ x", tall(300, 19), tau=TAUS[::20])
    wide = pq.fit("y ~ C(g)", {"y": tall(6000)["y"], "g": np.arange(6000) % 150})
    monkeypatch.setattr(limits, "spare_bytes", lambda: 2e7)
    with pytest.raises(pq.PlaqrError, match=r"20 columns at 50 taus .* fewer taus"):
        fit.test_equal_slopes()
    with pytest.raises(pq.PlaqrError, match=r"1,000,000 x 20 .* fewer draws"):
        fit.cov(draws=1_000_000)
    with pytest.raises(pq.PlaqrError, match=r"6,000 x 150 .* fewer levels"):
        wide.infer()
