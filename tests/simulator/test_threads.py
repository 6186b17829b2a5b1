"""The default number of threads keeps within what the process was given."""

import os

import pytest

from xbarmc.simulator._base import _threads


@pytest.fixture(autouse=True)
def sixty_four_cores(monkeypatch, tmp_path):
    """With `tmp_path` as the root of the files that describe control groups."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    quotas = _threads._cpu_quotas
    monkeypatch.setattr(_threads, "_cpu_quotas", lambda: quotas(tmp_path))
    for name in _threads._THREAD_SETTINGS:
        monkeypatch.delenv(name, raising=False)


@pytest.mark.parametrize("name", ["SLURM_CPUS_PER_TASK", "NUMBA_NUM_THREADS"])
@pytest.mark.parametrize(("text", "count"), [("3", 3), ("99", 64), ("0", 64), ("", 64), ("x", 64)])
def test_settings_bound_the_default_alone(monkeypatch, name, text, count):
    monkeypatch.setenv(name, text)
    assert (_threads.thread_count(None), _threads.thread_count(8)) == (count, 8)


@pytest.mark.parametrize(
    ("groups", "files", "count"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/a/b", {"a/cpu.max": "50000 100000", "a/b/cpu.max": "800000 100000"}, 1),
        ("0::/a", {"b/cpu.max": "100000 100000"}, 64),
        ("2:cpuset:/\n1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "10"}, 64),
        (
            "1:cpu,cpuacct:/docker/1",
            {"cpu,cpuacct/cpu.cfs_quota_us": "40", "cpu,cpuacct/cpu.cfs_period_us": "10"},
            4,
        ),
    ],
)
def test_a_control_groups_quota_bounds_the_default(tmp_path, groups, files, count):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": groups, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert _threads.thread_count(None) == count
