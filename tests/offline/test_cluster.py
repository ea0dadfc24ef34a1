import contextlib
import signal
import socket
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits

from tests.offline.archives import listing, make_archive, read_table, write_config
from wfs_server.errors import EndpointError
from wfs_server.offline.archive import process_each
from wfs_server.offline.cluster import local_client
from wfs_server.offline.job import Job
from wfs_server.rig import PATIENCE_S, Child

pytestmark = pytest.mark.slow

distributed = pytest.importorskip("distributed")
dask, psutil = pytest.importorskip("dask"), pytest.importorskip("psutil")

# A real worker. The first one to have written rows of any file tells the test its pid, and holds that file.
WORKER = """
import asyncio, os, socket, sys, threading
from distributed import Worker
from wfs_server.telemetry.aot import AotWriter

scheduler, port, claim = sys.argv[1:]
append = AotWriter.append

def append_and_hold(self, *arguments):
    append(self, *arguments)
    try:
        os.mkdir(claim)
    except FileExistsError:
        return
    with socket.create_connection(("127.0.0.1", int(port))) as test:
        test.sendall(str(os.getpid()).encode())
    threading.Event().wait()

async def work():
    async with Worker(scheduler, host="127.0.0.1", nthreads=1, local_directory=claim + "-scratch") as worker:
        await worker.finished()

AotWriter.append = append_and_hold
asyncio.run(work())
"""


def test_two_workers_give_the_tilts_of_one_process_though_one_is_killed(config, tmp_path):
    paths = list(make_archive(config, tmp_path, [f"in/{name}.fits" for name in "abcd"]))
    alone, shared = tmp_path / "alone", tmp_path / "shared"
    process_each(Job(config=config, frames=paths, output=alone))
    with contextlib.ExitStack() as stack:
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        listener.settimeout(PATIENCE_S)
        client, workers = stack.enter_context(local_client(0)), {}
        address = client.scheduler.address
        for _ in range(2):
            arguments = [address, str(listener.getsockname()[1]), str(tmp_path / "claim")]
            worker = stack.enter_context(subprocess.Popen([sys.executable, "-c", WORKER, *arguments]))
            stack.callback(worker.kill)
            workers[worker.pid] = worker
        client.wait_for_workers(2, timeout=PATIENCE_S)
        run = Child("process", write_config(config, tmp_path), *paths, "--each", "-o", shared, "--scheduler", address)
        stack.callback(run.stop)
        with listener.accept()[0] as holder:
            victim = workers[int(holder.recv(32))]
        assert list(shared.rglob("*.draft"))
        victim.send_signal(signal.SIGKILL)
        assert run.wait() == 0, run.log
    assert listing(shared) == ["a.fits", "b.fits", "c.fits", "d.fits", "summary.csv"]
    assert read_table(shared) == read_table(alone)
    for path in paths:
        np.testing.assert_array_equal(*(fits.getdata(folder / path.name, "TILTS") for folder in (alone, shared)))


def test_local_jobs_listen_only_on_loopback_and_go_on_after_a_bad_file(config, tmp_path, monkeypatch):
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    paths = list(make_archive(config, tmp_path, ["in/a.fits", "in/b.fits", "in/c.fits"]))
    paths[1].write_text("no frames")
    me, hosts, threads = psutil.Process(), set(), []
    others, sockets = set(me.children()), {each.laddr for each in me.net_connections()}

    def look(_):
        workers = [child for child in set(me.children()) - others if child.net_connections()]
        threads.extend(worker.environ()["OPENBLAS_NUM_THREADS"] for worker in workers)
        for process in (me, *workers):
            hosts.update(each.laddr.ip for each in process.net_connections() if each.laddr not in sockets)

    outcomes = process_each(Job(config=config, frames=paths, output=tmp_path / "out"), jobs=2, say=look)
    assert [outcome.error is None for outcome in outcomes] == [True, False, True]
    assert (hosts, threads) == ({"127.0.0.1"}, ["1"] * 6)
    assert listing(tmp_path / "out") == ["a.fits", "c.fits", "summary.csv"]


def test_a_scheduler_that_is_not_there_is_named(config, tmp_path):
    job = Job(config=config, frames=list(make_archive(config, tmp_path, ["in/a.fits"])), output=tmp_path / "out")
    with socket.socket() as closed, dask.config.set({"distributed.comm.timeouts.connect": "200ms"}):
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(EndpointError, match="cannot reach a Dask scheduler"):
            process_each(job, scheduler=f"tcp://127.0.0.1:{closed.getsockname()[1]}")
    assert listing(tmp_path / "out") == []
