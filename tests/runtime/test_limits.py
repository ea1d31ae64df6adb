import numpy as np
import pytest

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from fknn_jax._runtime.limits import machine_memory


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/", {"memory.max": 1000}),
        ("0::/slurm/job/step", {"slurm/job/memory.max": 1000, "slurm/job/step/memory.max": "max"}),
        ("7:cpu:/\n4:memory:/slurm/job", {"memory/slurm/memory.limit_in_bytes": 1000}),
    ],
)
def test_limits_of_control_groups(membership, limits, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in limits.items()}
    for name, text in (files | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert machine_memory(tmp_path) == 1000


@pytest.mark.parametrize("metric", [sm.Pca(2), sm.Dtw(1), sm.Filters(groups=10**9)], ids=str)
def test_the_memory_check_counts_the_working_memory_of_a_single_distance(metric):
    x = np.zeros((200, 10**6 // 2), np.float32)
    with pytest.raises(ValueError, match="too large"):
        fk.posteriors(fk.ensemble(metric, k=1), x, np.arange(200) % 2, 2)
