"""Shares the results of a few slow, pure functions between all the processes of one run of the tests."""

import atexit
import functools
import hashlib
import os
import pickle
import shutil
import tempfile
from pathlib import Path

from wfs_server.backends import selection, selftest
from wfs_server.simulator import atmosphere, sun

FOLDER_VARIABLE = "WFS_TEST_REMEMBERED"


def folder():
    """The first process makes it, and removes it at its end. So no result outlives a change of the code."""
    if FOLDER_VARIABLE not in os.environ:
        os.environ[FOLDER_VARIABLE] = tempfile.mkdtemp(prefix="wfs-tests-")
        atexit.register(shutil.rmtree, os.environ[FOLDER_VARIABLE], ignore_errors=True)
    return Path(os.environ[FOLDER_VARIABLE])


def remembered(function, place):
    @functools.wraps(function, updated=())
    def recall(*arguments, **keywords):
        path = place / hashlib.sha256(pickle.dumps((function.__qualname__, arguments, keywords))).hexdigest()
        if path.exists():
            return pickle.loads(path.read_bytes())
        result = function(*arguments, **keywords)
        with tempfile.NamedTemporaryFile(dir=place, delete=False) as draft:
            pickle.dump(result, draft)
        Path(draft.name).replace(path)
        return result

    return recall


def share_results():
    """The phase screens, the generated granulation, the oracle's side of the self-test and the oracle's own."""
    place = folder()
    atmosphere._screen = _screens(atmosphere._screen, place)
    sun.generate_granulation = remembered(sun.generate_granulation, place)
    selftest.oracle_shifts = remembered(selftest.oracle_shifts, place)
    verify_once = remembered(selftest.verify, place)

    def verify(backend, *arguments, **keywords):
        return (verify_once if backend.name == "numpy" else selftest.verify)(backend, *arguments, **keywords)

    selection.verify = verify


def _screens(screen, place):
    """A screen also moves its generator on."""

    def screen_and_state(*arguments):
        return screen(*arguments), arguments[-1].bit_generator.state

    recall = remembered(screen_and_state, place)

    def screen_once(*arguments):
        found, arguments[-1].bit_generator.state = recall(*arguments)
        return found

    return screen_once
