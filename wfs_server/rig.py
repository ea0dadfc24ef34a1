"""Camera, daemon and their companions as real processes on free endpoints, for the demo, tests and benchmarks."""

import os
import selectors
import signal
import subprocess
import sys
import tempfile
import threading
import time
import weakref
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self, TypeVar

from wfs_server.closing import Closing
from wfs_server.config import Config, dump_config
from wfs_server.config.reader import with_changes
from wfs_server.errors import WfsError
from wfs_server.protocol.client import Subscriber, TiltSubscriber
from wfs_server.protocol.control import ANSWER_VARIABLE, ControlClient
from wfs_server.protocol.frames import Truth, decode_truth
from wfs_server.protocol.mirror import MirrorClient
from wfs_server.protocol.sockets import reserve_endpoint
from wfs_server.protocol.status import Status, StatusSubscriber
from wfs_server.readiness import READY_LINE, READY_VARIABLE

PARENT_VARIABLE = "WFS_SERVER_PARENT"
PATIENCE_S = 120.0
"""The limit of every wait. It only ends a run that hangs, so it is far beyond what a slow machine needs."""
READY = "ready"
_LOG_END_S = 5.0
"""How long the log of a child that failed to start may take to end."""
_IN_MEMORY = "/dev/shm"
T = TypeVar("T")


class Child:
    """One `wfs-server` command, whose output is kept. It ends when this process does."""

    start_process: Callable[..., "subprocess.Popen[str]"] = subprocess.Popen

    def __init__(self, *arguments: object, environment: Mapping[str, str] | None = None) -> None:
        self.name, self.arguments = str(arguments[0]), arguments
        self._ready = False
        self._readiness, tells_readiness = os.pipe()
        self.process = Child.start_process(
            [sys.executable, "-m", "wfs_server", *map(str, arguments)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
            env={
                ANSWER_VARIABLE: str(PATIENCE_S),
                **os.environ,
                **(environment or {}),
                PARENT_VARIABLE: str(os.getpid()),
                READY_VARIABLE: str(tells_readiness),
            },
            pass_fds=[tells_readiness],
            # Ctrl-C reaches the parent alone, which then stops its children in order.
            process_group=0,
        )
        os.close(tells_readiness)
        weakref.finalize(self, os.close, self._readiness)
        self.log = ""
        self.expected_to_run = True
        self._ended = False
        self._changed = threading.Condition()
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self) -> None:
        assert self.process.stdout
        with self.process.stdout as lines:
            for line in lines:
                with self._changed:
                    self.log += line
                    self._changed.notify_all()
        with self._changed:
            self._ended = True
            self._changed.notify_all()

    def is_ready(self, timeout: float = 0) -> bool:
        """Tell whether it has announced that it is ready, waiting up to `timeout` seconds unless it ends."""
        with selectors.DefaultSelector() as selector:
            selector.register(self._readiness, selectors.EVENT_READ)
            if not self._ready and selector.select(timeout):
                self._ready = bool(os.read(self._readiness, 1))
        return self._ready

    def wait_until_ready(self, timeout: float = PATIENCE_S) -> Self:
        """Raise WfsError, with what it has logged, if it ends or stays silent before it is ready."""
        if self.is_ready(timeout):
            # So that the caller finds in `log` all that led up to it.
            return self.wait_for_log(READY_LINE, timeout)
        self._reader.join(_LOG_END_S)
        raise WfsError(f"{self.name} did not become ready. It said: {self.log.strip() or 'nothing'}")

    def wait_for_log(self, text: str, timeout: float = PATIENCE_S) -> Self:
        with self._changed:
            self._changed.wait_for(lambda: text in self.log or self._ended, timeout)
        if text not in self.log:
            raise WfsError(f"{self.name} did not report {text!r}. It said: {self.log.strip() or 'nothing'}")
        return self

    def wait(self, timeout: float = PATIENCE_S) -> int:
        """The exit code, once it ends by itself."""
        self.expected_to_run = False
        code = self.process.wait(timeout)
        self._reader.join(timeout)
        return code

    def stop(self, number: int = signal.SIGTERM, timeout: float = PATIENCE_S) -> int:
        """Send a signal, and return the exit code. A child that ignores it for `timeout` seconds is killed."""
        self.process.send_signal(number)
        try:
            return self.wait(timeout)
        except subprocess.TimeoutExpired:
            self.process.kill()
            return self.wait()


class Service:
    """The rig's camera or its daemon, whichever process plays that part at the moment."""

    def __init__(self, rig: "Rig", command: str) -> None:
        self._rig, self._command = rig, command

    def _children(self) -> list[Child]:
        return [child for child in self._rig.children if child.name == self._command]

    @property
    def child(self) -> Child:
        """The latest process."""
        if not (children := self._children()):
            raise WfsError(f"{self._command} has not been started.")
        return children[-1]

    @property
    def process(self) -> "subprocess.Popen[str]":
        return self.child.process

    @property
    def log(self) -> str:
        """All that the latest process has printed."""
        return self.child.log

    @property
    def running(self) -> bool:
        return any(child.process.poll() is None for child in self._children())

    def stop(self, number: int = signal.SIGTERM) -> int:
        """End it in good order, or with another signal, and return its exit code."""
        return self.child.stop(number)

    def kill(self) -> int:
        """End it as a crash would."""
        return self.stop(signal.SIGKILL)

    def start(self) -> Self:
        """Start it with the rig's config and the options that it last had, and wait until it is ready."""
        if self.running:
            raise WfsError(f"{self._command} is still running.", "Stop or kill it first.")
        options = self.child.arguments[2:] if self._children() else ()
        self._rig.start(self._command, *options)
        return self

    def restart(self) -> Self:
        self.stop()
        return self.start()


class Rig(Closing):
    """A config with free endpoints, saved in `folder`, and the processes and subscribers that use it.

    `changes` are config tables, such as `sensor={"refine": True}`.
    """

    def __init__(self, folder: Path, base: Config | None = None, **changes: Mapping[str, Any]) -> None:
        self._held = ExitStack()
        camera, slopes, status, control, truth = (reserve_endpoint(self._held) for _ in range(5))
        free = {
            "camera": {"endpoint": camera},
            "endpoints": {"slopes": slopes, "status": status, "control": control},
            "simulator": {"truth_endpoint": truth},
        }
        self.config = with_changes(base or Config(), free)
        self.path = Path(folder) / "rig.toml"
        self.children: list[Child] = []
        self.environment: dict[str, str] = {}
        """Further variables for its processes."""
        self.configure(**changes)

    @property
    def camera(self) -> Service:
        return Service(self, "simulate")

    @property
    def daemon(self) -> Service:
        return Service(self, "serve")

    def configure(self, **changes: Mapping[str, Any]) -> None:
        """Change the config for the processes that start from now on."""
        self.config = with_changes(self.config, changes)
        self.path.write_text(dump_config(self.config), encoding="utf-8")

    def with_mirror(self) -> Self:
        """Give the simulator its mirrors, on a free endpoint."""
        self.configure(mirror={"endpoint": reserve_endpoint(self._held)})
        return self

    def with_shared_memory(self) -> Self:
        """Pass the frames through a milk stream, in a folder that no other program uses."""
        folder = tempfile.TemporaryDirectory(dir=_IN_MEMORY if os.access(_IN_MEMORY, os.W_OK) else None)
        self.environment["MILK_SHM_DIR"] = self._held.enter_context(folder)
        self.configure(camera={"source": "milk"})
        return self

    def start(self, command: str, *arguments: object, ready: str | None = READY) -> Child:
        """Run `wfs-server COMMAND CONFIG ARGUMENTS`, and wait until it says that it is ready.

        Any other text in `ready` is waited for in its log, and None does not wait.
        """
        child = Child(command, self.path, *arguments, environment=self.environment)
        self.children.append(child)
        if ready == READY:
            return child.wait_until_ready()
        return child.wait_for_log(ready) if ready else child

    def tilts(self, newest: bool = True) -> TiltSubscriber:
        return self._held.enter_context(TiltSubscriber(self.config.endpoints.slopes, newest=newest, timeout=PATIENCE_S))

    def statuses(self) -> StatusSubscriber:
        return self._held.enter_context(StatusSubscriber(self.config.endpoints.status, timeout=PATIENCE_S))

    def truths(self, newest: bool = False) -> Subscriber[Truth]:
        assert self.config.simulator.truth_endpoint
        return self._held.enter_context(
            Subscriber(self.config.simulator.truth_endpoint, decode_truth, newest, timeout=PATIENCE_S)
        )

    def mirror(self) -> MirrorClient:
        assert self.config.mirror.endpoint
        return self._held.enter_context(MirrorClient(self.config.mirror.endpoint, timeout=PATIENCE_S))

    @property
    def control(self) -> ControlClient:
        return ControlClient.from_config(self.config, PATIENCE_S)

    def start_monitor(self, control: bool = False) -> str:
        """Returns the address of its page. With `control`, that ends in the secret."""
        log = self.start("monitor", "--listen", "127.0.0.1:0", *["--control"] * control).log
        return log.split("controls: " if control else "is at ")[1].split()[0]

    def ask(self, command: str, **arguments: Any) -> dict[str, Any]:
        """Send a control request, and return the reply."""
        return self.control.request(command, **arguments)

    def check(self) -> None:
        """Raise WfsError if a child has ended that was not asked to."""
        for child in self.children:
            if child.expected_to_run and child.process.poll() is not None:
                raise WfsError(f"{child.name} ended with code {child.wait()}. It said: {child.log.strip()}")

    def wait_for(self, subscriber: Subscriber[T], condition: Callable[[T], object], timeout: float = PATIENCE_S) -> T:
        """The first message that meets `condition`."""
        deadline, latest = time.monotonic() + timeout, None
        while time.monotonic() < deadline:
            self.check()
            if (message := subscriber.poll(0.1)) is not None and condition(latest := message):
                return message
        raise TimeoutError(f"no message from {subscriber.endpoint} met the condition. The last was {latest!r:.1500}")

    def wait_for_status(self, condition: Callable[[Status], object] = bool, timeout: float = PATIENCE_S) -> Status:
        """The first status from now on that meets `condition`."""
        with StatusSubscriber(self.config.endpoints.status) as statuses:
            return self.wait_for(statuses, condition, timeout)

    def close(self) -> None:
        for child in reversed(self.children):
            child.stop()
        self._held.close()
