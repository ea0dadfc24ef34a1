"""Print the tip-tilt that a daemon measures. Ctrl-C ends it.

python examples/subscriber.py lab.toml
"""

import argparse
import itertools
import sys

from wfs_server import TiltSubscriber, WfsError, load_config


def print_tilts(endpoint: str, count: int | None) -> None:
    with TiltSubscriber(endpoint) as tilts:
        for message in itertools.islice(tilts, count):
            line = f"frame {message.frame}: {message.state}, {message.valid.sum()} of {message.valid.size} valid"
            if message.valid.any():
                # A flagged tilt reads 0 and means "unknown", so it must stay out of every mean.
                x, y = message.tilts[:, message.valid].mean(axis=1)
                line += f", tip-tilt {x:+.3f} {y:+.3f} arcsec"
            print(line, flush=True)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("config", help="the daemon's config")
parser.add_argument("--count", type=int, help="stop after this many messages")
arguments = parser.parse_args()
try:
    print_tilts(load_config(arguments.config).endpoints.slopes, arguments.count)
except KeyboardInterrupt:
    pass
except WfsError as error:
    sys.exit(f"error: {error}")
