import pytest

from raybary.common import limits

CGROUPS = {
    "version 2, limited by a parent": {
        "proc/self/cgroup": "0::/pod/container",
        "sys/fs/cgroup/pod/container/memory.max": "max",
        "sys/fs/cgroup/pod/container/memory.current": "100",
        "sys/fs/cgroup/pod/memory.max": "5000",
        "sys/fs/cgroup/pod/memory.current": "3000",
        "sys/fs/cgroup/pod/memory.stat": "anon 2500\ninactive_file 500",
    },
    "version 1, seen from inside a container": {
        "proc/self/cgroup": "5:cpu,cpuacct:/docker/abc\n4:memory:/docker/abc",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": "5000",
        "sys/fs/cgroup/memory/memory.usage_in_bytes": "3000",
        "sys/fs/cgroup/memory/memory.stat": "total_inactive_file 500",
    },
}


@pytest.mark.parametrize("layout", CGROUPS)
def test_a_cgroup_leaves_its_limit_less_what_cannot_be_reclaimed(tmp_path, monkeypatch, layout):
    monkeypatch.setattr(limits, "_ROOT", tmp_path)
    assert limits.available_memory() > 2**20
    for name, content in CGROUPS[layout].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content + "\n")
    assert limits.available_memory() == 2500


def test_in_units():
    assert [limits.in_units(count) for count in (5, 1023, 1536, 2**32)] == ["5 bytes", "1023 bytes", "1.5 KiB", "4 GiB"]
