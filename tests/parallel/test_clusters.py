"""Local Dask workers, as real processes."""

import os
import signal
import ssl
import subprocess
import sys

import psutil
import pytest

from hpc_scdc.errors import InputError, ScdcError
from hpc_scdc.parallel import stop
from hpc_scdc.parallel.clusters import completed, dask_workers
from hpc_scdc.study.dask import DaskSettings

ONE = DaskSettings(workers=1)


def ports(pid):
    return {each.laddr for each in psutil.Process(pid).net_connections() if each.status == "LISTEN"}


@pytest.fixture(scope="module")
def ports_before():
    return ports(os.getpid())


@pytest.fixture(scope="module")
def client(tmp_path_factory, ports_before):
    with dask_workers(ONE, tmp_path_factory.mktemp("dask") / "the logs") as client:
        yield client


def worker_pid(client):
    return next(completed(client, lambda _: os.getpid(), [0]))[1]


def test_each_item_comes_back_with_its_own_result(client):
    items = [(3, 1), (2, 5), (3, 1)]
    assert sorted(completed(client, sum, items)) == [((2, 5), 7), ((3, 1), 4), ((3, 1), 4)]


@pytest.mark.parametrize("kind", [InputError, TimeoutError])
def test_an_error_on_a_worker_is_raised_as_it_was(client, kind):
    def refuse(name):
        raise kind(f"{name} is bad")

    with pytest.raises(kind, match="run 4 is bad"):
        list(completed(client, refuse, ["run 4"]))


def test_one_loopback_port_a_process_is_open(client, ports_before):
    for opened in (ports(os.getpid()) - ports_before, ports(worker_pid(client))):
        assert [address.ip for address in opened] == ["127.0.0.1"]


def test_the_scheduler_asks_for_the_key(client):
    context = client.cluster.scheduler.security.get_listen_args("scheduler")["ssl_context"]
    assert client.scheduler.address.startswith("tls://")
    assert context.verify_mode == ssl.CERT_REQUIRED


def test_a_request_to_stop_ends_the_stream(client):
    with stop.listening():
        seen = []
        for item, _ in completed(client, abs, range(50)):
            seen.append(item)
            stop.set_budget(0)
    assert seen == [0]


def test_the_only_worker_is_lost_and_no_item_is(client, tmp_path):
    def die_once(item):
        if item == 2 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return os.getpid()

    results = dict(completed(client, die_once, range(5)))
    assert sorted(results) == [0, 1, 2, 3, 4]
    assert results[0] != results[4]


def test_workers_that_cannot_start_give_their_last_words(tmp_path, monkeypatch):
    broken = tmp_path / "python"
    broken.write_text("#!/bin/sh\necho 'No module named dask' >&2\nexit 1\n")
    broken.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(broken))
    with pytest.raises(ScdcError, match="No module named dask"), dask_workers(ONE, tmp_path) as client:
        list(completed(client, abs, [1]))
    assert not list(tmp_path.rglob("*.pem"))


def test_a_script_needs_no_main_guard_and_its_workers_die_with_it(tmp_path):
    (tmp_path / "script.py").write_text(
        "import os, pathlib, time\n"
        "from hpc_scdc.parallel.clusters import DaskSettings, completed, dask_workers\n"
        f"with dask_workers(DaskSettings(workers=1), pathlib.Path({str(tmp_path)!r})) as client:\n"
        "    print(next(completed(client, lambda _: os.getpid(), [0]))[1], flush=True)\n"
        "    list(completed(client, time.sleep, [600]))\n"
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    with subprocess.Popen([sys.executable, tmp_path / "script.py"], env=environment, stdout=subprocess.PIPE) as script:
        worker = psutil.Process(int(script.stdout.readline()))
        script.kill()
    _, alive = psutil.wait_procs([worker], timeout=30)
    assert not alive or worker.status() == psutil.STATUS_ZOMBIE


def test_a_machine_without_the_queue_says_so(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    settings = DaskSettings(cluster="pbs", interface="lo")
    with pytest.raises(InputError, match="no `qsub`"), dask_workers(settings, tmp_path):
        pass


def test_pbs_jobs_are_submitted_as_asked_and_cancelled(tmp_path, monkeypatch):
    """There is no PBS to test on, so stand-ins record what its commands are given."""
    scripts = {
        "qsub": f'for last; do :; done; cp "$last" "{tmp_path}/job"; echo 41.server',
        "qstat": "echo '41.server me workq scdc-worker Q'",
        "qdel": f'echo "$@" > "{tmp_path}/cancelled"',
    }
    for name, body in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    settings = DaskSettings(
        cluster="pbs", workers=1, cores=4, queue="workq", account="ice", interface="lo", wait_minutes=0.025
    )
    with pytest.raises(ScdcError, match="wait_minutes"), dask_workers(settings, tmp_path) as client:
        list(completed(client, abs, [1]))
    header = (tmp_path / "job").read_text().splitlines()
    assert {"#PBS -q workq", "#PBS -A ice", "#PBS -l select=1:ncpus=4:mem=2048MB"} <= set(header)
    assert (tmp_path / "cancelled").read_text() == "41.server\n"
