"""Runs `wfs-server` commands in forks of one process that has imported the libraries, which saves a second on each.

A fork is a process of its own, with its own signals, environment and exit code. A test of the start itself is marked
`cold`, and gets a new interpreter, as does a command whose environment would change how Python starts.
"""

import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
from multiprocessing.reduction import DupFd

from wfs_server.readiness import READY_VARIABLE
from wfs_server.rig import PARENT_VARIABLE

COMMAND = [sys.executable, "-m", "wfs_server"]
READ_AT_THE_START = ("PYTHON", "LC_", "LANG", "LD_", "OPENBLAS")
"""The variables whose names begin so."""
FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(["tests.warm_imports"])
OWN_ENVIRONMENT = dict(os.environ)


class Descriptor:
    """A file descriptor that travels to the fork."""

    def __init__(self, number):
        self.number = number

    def __reduce__(self):
        return received, (DupFd(self.number),)


def received(duplicate):
    return duplicate.detach()


def be_the_command(arguments, environment, folder, streams, readiness):
    from wfs_server.cli import main

    os.setpgid(0, 0)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    if PARENT_VARIABLE in environment:
        os.environ[PARENT_VARIABLE] = str(os.getppid())
    for descriptor in readiness:
        os.environ[READY_VARIABLE] = str(descriptor)
    for number, descriptor in enumerate(streams, start=1):
        os.dup2(descriptor, number)
        os.close(descriptor)
    sys.stdout = os.fdopen(1, "w", buffering=1, encoding="utf-8", closefd=False)
    sys.stderr = os.fdopen(2, "w", buffering=1, encoding="utf-8", errors="backslashreplace", closefd=False)
    sys.argv = ["wfs-server", *arguments]
    main()


class Fork:
    """As much of `subprocess.Popen` as the rig and the tests use."""

    def __init__(self, command, environment, folder, streams, readiness=()):
        self.args = command
        descriptors = [[Descriptor(number) for number in group] for group in (streams, readiness)]
        arguments = command[len(COMMAND) :], dict(environment), str(folder), *descriptors
        self._process = FORKS.Process(target=be_the_command, args=arguments)
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def starts_as_usual(environment):
    names = [name for name in {*environment, *OWN_ENVIRONMENT} if name.startswith(READ_AT_THE_START)]
    return all(environment.get(name) == OWN_ENVIRONMENT.get(name) for name in names)


def popen(command, *, env, pass_fds, **options):
    """In place of the rig's `subprocess.Popen`."""
    if not starts_as_usual(env):
        return subprocess.Popen(command, env=env, pass_fds=pass_fds, **options)
    reading, writing = os.pipe()
    fork = Fork(command, env, os.path.abspath(os.curdir), [writing, writing], pass_fds)  # noqa: PTH100
    os.close(writing)
    fork.stdout = os.fdopen(reading, encoding=options["encoding"], errors=options["errors"])
    return fork


def run(command, *, timeout, cwd=os.curdir, **options):
    """In place of `subprocess.run`, with the output captured as text."""
    if options or not starts_as_usual(os.environ):
        return run_cold(command, timeout=timeout, cwd=cwd, **options)
    with tempfile.TemporaryFile("w+", encoding="utf-8") as out, tempfile.TemporaryFile("w+", encoding="utf-8") as err:
        fork = Fork(command, os.environ, os.path.abspath(cwd), [out.fileno(), err.fileno()])  # noqa: PTH100
        try:
            code = fork.wait(timeout)
        finally:
            fork.kill()
        out.seek(0)
        err.seek(0)
        return subprocess.CompletedProcess(command, code, out.read(), err.read())


def run_cold(command, **options):
    return subprocess.run(command, capture_output=True, encoding="utf-8", check=False, **options)
