"""Puts the daemon together, and takes it apart."""

import contextlib
import logging
import signal
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing

import zmq

from wfs_server import _native
from wfs_server.closing import Closing
from wfs_server.config import Config
from wfs_server.daemon import keeper, previewer, realtime, reporter
from wfs_server.daemon.commands import Commands
from wfs_server.daemon.control_server import ControlServer
from wfs_server.daemon.events import Events
from wfs_server.daemon.frame_loop import FrameLoop, LiveSensor, counters_in
from wfs_server.daemon.milk_streams import TiltStreams
from wfs_server.daemon.notify import Watchdog, notify
from wfs_server.daemon.supervision import TICK_S, Supervision
from wfs_server.files.calibrations import CalibrationFolder
from wfs_server.protocol import sockets
from wfs_server.readiness import announce_ready
from wfs_server.sources import open_source
from wfs_server.sources.interface import WAIT_S

log = logging.getLogger(__name__)

_JOIN_S = 0.4
_WATCHDOG_S = 0.5
_RECENT_S = 0.015
"""The seeing takes measurements this far apart, over which the air has changed."""
_RECENT = 32
"""Room for those of two status intervals."""


class Daemon(Closing):
    """Binds its endpoints when made. `run` measures frames until `stop`."""

    def __init__(self, config: Config, calibrated: bool = True) -> None:
        self._config = config
        run = uuid.uuid4().hex[:12]
        self._started, self._stopped = threading.Event(), threading.Event()
        self._failure: BaseException | None = None
        self._threads: list[threading.Thread] = []
        with ExitStack() as stack:
            endpoints = config.endpoints
            context = stack.enter_context(realtime.frame_context())
            slopes = stack.enter_context(sockets.bind(zmq.PUB, endpoints.slopes, "endpoints.slopes", context))
            status = stack.enter_context(sockets.bind(zmq.PUB, endpoints.status, "endpoints.status", sndhwm=4))
            self._control = stack.enter_context(closing(ControlServer(config)))
            folder = CalibrationFolder(config)
            sensor = LiveSensor(config, folder.latest() if calibrated else None)
            events = Events()
            self._keeper = keeper.StateKeeper(sensor, events)
            # Shared memory first, as its readers are the ones that count microseconds.
            self._milk = None
            if config.milk.tilts:
                self._milk = stack.enter_context(closing(TiltStreams(config.milk.tilts, run, sensor.setup)))
            outlets: list[_native.Outlet] = [self._milk] if self._milk else []
            outlets.append(_native.ZmqOutlet(sockets.library_path(), slopes.underlying, run))
            self.loop = loop = FrameLoop(sensor, context, outlets)
            self._source = stack.enter_context(closing(open_source(sensor.config.camera, loop)))
            self._supervision = Supervision(loop)
            self._history = None
            if config.history.frames:
                # It brings astropy, which a daemon with no history starts faster without.
                from wfs_server.daemon.history import FrameHistory

                self._history = FrameHistory(loop, events)
            self._commands = Commands(loop, self._supervision, folder, self._source, self._history, self._keeper.keep)
            self._previewer = stack.enter_context(closing(previewer.Previewer(loop, endpoints)))
            recent = stack.enter_context(loop.ring(_RECENT, interval_s=_RECENT_S, pixel_bytes=0))
            self._reporter = reporter.Reporter(
                run,
                loop,
                self._source,
                self._supervision,
                recent,
                status,
                self._previewer.endpoint,
                self._control.pending,
                events,
                config.camera.exposure,
            )
            self._resources = stack.pop_all()

    def _start_thread(self, name: str, tick: Callable[[], object], pause: float = 0) -> threading.Thread:
        """Call `tick` over and over in a thread. If it fails the daemon ends, for systemd to restart."""

        def repeat() -> None:
            try:
                self._started.wait()
                while not self._stopped.is_set():
                    tick()
                    if pause:
                        self._stopped.wait(pause)
            except BaseException as error:
                self._failure = self._failure or error
                self.stop()

        self._threads.append(threading.Thread(target=repeat, name=name, daemon=True))
        self._threads[-1].start()
        return self._threads[-1]

    @contextlib.contextmanager
    def _stopping_on_signals(self) -> Iterator[None]:
        """Python runs its handlers in the main thread, which is inside the loop. Another hears of them."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        receiver, sender = socket.socketpair()

        def listen() -> None:
            with receiver:
                while numbers := receiver.recv(64):
                    if {signal.SIGTERM, signal.SIGINT} & set(numbers):
                        self.stop()

        threading.Thread(target=listen, name="signals", daemon=True).start()
        with sender:
            sender.setblocking(False)
            before = signal.set_wakeup_fd(sender.fileno())
            try:
                yield
            finally:
                signal.set_wakeup_fd(before)

    def run(self) -> None:
        """The calling thread becomes the frame loop."""
        setup = self.loop.sensor.setup
        log.info("backend %s: %s", setup.choice.backend.description, setup.choice.reason)
        log.info("calibration: %s in %s", setup.calibration.name or "none", self._config.calibration.folder)
        catching = self._reporter.errors.catching
        self._start_thread("supervisor", self._supervision.tick)
        self._start_thread("commands", lambda: self._control.work(self._commands))
        self._start_thread("control", lambda: self._control.serve(self._reporter.reply))
        self._start_thread("preview", catching("the preview")(self._previewer.tick), previewer.INTERVAL_S)
        self._start_thread("watchdog", Watchdog(self.loop).tick, _WATCHDOG_S)
        self._start_thread("status", self._reporter.tick, reporter.INTERVAL_S)
        self._start_thread("state", catching("the state file")(self._keeper.keep), keeper.TICK_S)
        if self._history:
            self._start_thread("history", catching("the history")(self._history.tick), TICK_S)
        if self._milk:
            self._start_thread("milk", self._milk.tend, WAIT_S)
        # The threads of a camera's driver inherit from this one, and a lowered priority cannot be raised again.
        camera = self._start_thread("camera", self._source.tend, WAIT_S / 2)
        with self._stopping_on_signals():
            scheduling = realtime.Scheduling(self._config.realtime, exempt=(camera.native_id,))
            self.loop.on_connected = scheduling.place_threads
            self._started.set()
            source, slopes = self._source.description, self._config.endpoints.slopes
            announce_ready(log, f"{setup.subapertures} subapertures from {source}, slopes on {slopes}")
            notify("READY=1")
            self.loop.run(scheduling.busy_poll)
        notify("STOPPING=1")
        if self._failure:
            raise self._failure
        counters = dict(counters_in(self.loop.snapshot()))
        log.info("stopped: %(published)d frames published, %(skipped)d skipped, %(rejected)d rejected", counters)

    def stop(self) -> None:
        """Safe in a signal handler."""
        self.loop.stop()

    def close(self) -> None:
        self._stopped.set()
        self._started.set()
        deadline = time.monotonic() + _JOIN_S
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0))
        if self._threads and not any(thread.is_alive() for thread in self._threads):
            # So that a recorder learns what the last frames were measured with.
            self._reporter.tick()
        if self._threads:
            self._keeper.keep()
        self.loop.connect(None)
        self._resources.close()
