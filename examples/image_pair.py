"""Measure how far one image has moved from another of the same shape, with no config and no daemon.

python examples/image_pair.py before.fits after.fits
"""

import argparse
import sys

import numpy as np
from astropy.io import fits

from wfs_server import Flag, measure_shifts


def middle(image: np.ndarray, side: int) -> np.ndarray:
    top, left = (np.array(image.shape) - side) // 2
    return image[top : top + side, left : left + side]


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("before", help="the reference, as FITS")
parser.add_argument("after", help="the image that has moved, as FITS")
parser.add_argument("--window", type=int, default=24, help="side of the square that is compared, px")
parser.add_argument("--search", type=int, default=8, help="how far to look each way, px")
arguments = parser.parse_args()

# The reference is wider than the window by the search range on each side.
cell = arguments.window + 2 * arguments.search
try:
    before, after = fits.getdata(arguments.before), fits.getdata(arguments.after)
except OSError as error:
    parser.error(str(error))
if before.shape != after.shape or before.ndim != 2 or min(before.shape) < cell:
    parser.error(f"give two images of one shape, at least {cell} px each way, not {before.shape} and {after.shape}.")

result = measure_shifts([middle(after, arguments.window)], middle(before, cell), refine=True)
if not result.valid[0]:
    sys.exit(f"no shift: {Flag(int(result.flags[0])).name}")
(x, y), (sigma_x, sigma_y) = result.shifts[:, 0], result.sigma[:, 0]
print(f"x {x:+.3f} ± {sigma_x:.3f} px, y {y:+.3f} ± {sigma_y:.3f} px")
