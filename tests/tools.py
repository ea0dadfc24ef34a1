"""Programs that some tests need. `.ci/run` installs them all, so there a missing one is a failure."""

import os
import shutil

import pytest


def unavailable(reason):
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def require_program(name, package):
    return shutil.which(name) or unavailable(f"{name} is missing: install the Debian package {package}")
