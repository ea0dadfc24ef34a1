"""The fast optics: each image is the scene moved by its Z-tilt, which is quick enough for a camera's real rate."""
