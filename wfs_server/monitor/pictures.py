"""The frame and the reference as pictures, stretched so that granulation of 3% contrast shows."""

import io

import numpy as np
from PIL import Image

from wfs_server.protocol.preview import Preview
from wfs_server.protocol.status import Status


def _png(image: np.ndarray, low: float, high: float) -> bytes:
    grey = np.clip((image - np.float32(low)) * np.float32(255 / max(high - low, 1e-9)), 0, 255).astype(np.uint8)
    Image.fromarray(grey).save(picture := io.BytesIO(), "png", compress_level=0)
    return picture.getvalue()


def frame_picture(preview: Preview, status: Status) -> bytes:
    """The valid windows set the stretch. With none it is that of the camera, so darkness looks dark."""
    low, high = (
        0.0,
        255.0
        if preview.pixels.max() < 256 and status.state != "no_light"
        else 2.0 ** status.settings["camera"]["bits"],
    )
    centres = np.array(status.geometry.centres)
    if len(centres) == len(preview.flags) and not preview.flags.all():
        x, y = (centres[preview.flags == 0].T[:, :, None, None] / preview.step).astype(int)
        around = np.linspace(-0.5, 0.5, 7) * (status.geometry.window - 1) // preview.step
        pixels = preview.pixels[y + around.astype(int)[:, None], x + around.astype(int)]
        low, high = np.percentile(pixels, [0.5, 99.5])
        low, high = low - 0.6 * (high - low), high + 0.4 * (high - low)
    return _png(preview.pixels, low, high)


def reference_picture(preview: Preview) -> bytes:
    return _png(preview.reference, preview.reference.min(), preview.reference.max())
