"""The default budget heeds the limits of a container and of a Slurm job."""

import numpy as np
import pytest

import napari_blinddeconv as bd
from napari_blinddeconv.lazy import memory

V1 = "5:cpu,cpuacct:/job\n4:memory:/job/step\n"


@pytest.fixture(autouse=True)
def unlimited(monkeypatch, tmp_path):
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_PER_TASK", "CPUS_ON_NODE"):
        monkeypatch.delenv(f"SLURM_{name}", raising=False)
    # A process reads its container's limit once, and these tests change it.
    monkeypatch.setattr(memory, "_of_the_machine", memory._of_the_machine.__wrapped__)


def budget():
    return bd.plan(np.zeros((64, 64))).memory


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/\n", {"memory.max": "600000000\n"}),
        ("0::/job/step\n", {"job/step/memory.max": "max\n", "job/memory.max": "600000000\n"}),
        (V1, {"memory/job/step/memory.limit_in_bytes": "600000000", "memory/memory.limit_in_bytes": str(2**63)}),
        (V1, {"memory/memory.limit_in_bytes": "600000000"}),  # a container sees its own group as the root
    ],
)
def test_in_a_container(tmp_path, own, files):
    assert budget() > 3e8
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert budget() == 3e8


@pytest.mark.parametrize(
    "variables",
    [{"MEM_PER_NODE": 600}, {"MEM_PER_CPU": 150, "CPUS_ON_NODE": 4}, {"MEM_PER_CPU": 300, "CPUS_PER_TASK": 2}],
)
def test_in_a_slurm_job(monkeypatch, variables):
    whole_node = budget()
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")
    assert budget() == whole_node
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert budget() == 300 * 2**20
