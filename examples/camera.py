"""Send frames to a daemon. This camera plays a FITS cube over and over. Ctrl-C ends it.

python examples/camera.py lab.toml cube.fits
"""

import argparse
import itertools
import sys
import time
from collections.abc import Iterator

import numpy as np
from astropy.io import fits

from wfs_server import FramePublisher, WfsError, load_config


def frames(cube: str, rate: float) -> Iterator[tuple[int, np.ndarray]]:
    """Each frame's number and its (rows, columns) integer counts. Put your camera's own calls here."""
    for number, pixels in enumerate(itertools.cycle(fits.getdata(cube))):
        yield number, pixels
        time.sleep(1 / rate)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("config", help="the daemon's config")
parser.add_argument("cube", help="a FITS cube of integer counts")
parser.add_argument("--rate", type=float, default=100, help="frames per second, at most")
arguments = parser.parse_args()

try:
    with FramePublisher(load_config(arguments.config)) as publisher:
        print("Sending frames. Ctrl-C ends it.", flush=True)
        for number, pixels in frames(arguments.cube, arguments.rate):
            # With the camera's own numbers, the daemon can count the frames that were lost.
            publisher.send(pixels, frame=number)
except KeyboardInterrupt:
    pass
except (WfsError, OSError) as error:
    sys.exit(f"error: {error}")
