from contextlib import nullcontext

import pytest

from hpc_scdc.parallel import clusters


@pytest.fixture
def tasks(monkeypatch):
    """Does the workers' tasks in this process, which saves starting them. Lists the ids that are read."""
    done = []

    def completed(client, function, items):
        for item in items:
            done.extend(run.id for run in item)
            yield item, function(item)

    monkeypatch.setattr(clusters, "dask_workers", lambda *_: nullcontext())
    monkeypatch.setattr(clusters, "completed", completed)
    return done
