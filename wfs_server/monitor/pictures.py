"""The page's pictures. The frame and the reference are stretched so that granulation of 3% contrast shows."""

import io
import math

import numpy as np
from PIL import Image

from wfs_server.protocol.preview import Preview
from wfs_server.protocol.status import Status

_MAP_COLOURS = [(33, 102, 172), (247, 247, 247), (178, 24, 43)]
"""Those of `#scale` in style.css."""


def _png(image: np.ndarray, low: float, high: float) -> bytes:
    grey = np.clip((image - np.float32(low)) * np.float32(255 / max(high - low, 1e-9)), 0, 255).astype(np.uint8)
    Image.fromarray(grey).save(picture := io.BytesIO(), "png", compress_level=0)
    return picture.getvalue()


def frame_picture(preview: Preview, status: Status) -> bytes:
    """The valid windows set the stretch. With none it is that of the camera, so darkness looks dark."""
    is_8_bit = preview.pixels.max() < 256 and status.state != "no_light"
    low = 0.0
    high = 255.0 if is_8_bit else 2.0 ** status.settings["camera"]["bits"]
    centres = np.array(status.geometry.centres)
    if len(centres) == len(preview.flags) and not preview.flags.all():
        x, y = (centres[preview.flags == 0].T[:, :, None, None] / preview.step).astype(int)
        around = np.linspace(-0.5, 0.5, 7) * (status.geometry.window - 1) // preview.step
        pixels = preview.pixels[y + around.astype(int)[:, None], x + around.astype(int)]
        low, high = np.percentile(pixels, [0.5, 99.5])
        low, high = low - 0.6 * (high - low), high + 0.4 * (high - low)
    return _png(preview.pixels, low, high)


def reference_picture(preview: Preview, regions: int) -> bytes:
    """Each region's tile has its own stretch, so that a sunspot in one does not flatten the others."""
    across = math.isqrt(regions - 1) + 1
    tiles = preview.reference.reshape(across, -1, across, len(preview.reference) // across)
    tiles = tiles - tiles.min(axis=(1, 3), keepdims=True)
    tiles = tiles / tiles.max(axis=(1, 3), keepdims=True).clip(1e-9)
    return _png(tiles.reshape(preview.reference.shape), 0, 1)


def map_picture(heights: np.ndarray) -> bytes:
    """Blue at −1, white at 0 and red at +1. NaN is transparent."""
    colours = [np.interp(np.nan_to_num(heights), [-1, 0, 1], channel) for channel in np.transpose(_MAP_COLOURS)]
    pixels = np.dstack([*colours, 255 * np.isfinite(heights)]).astype(np.uint8)
    Image.fromarray(pixels).save(picture := io.BytesIO(), "png", compress_level=1)
    return picture.getvalue()
