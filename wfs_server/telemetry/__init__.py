"""Tilts on disk, as AOT standard FITS: from the live stream, and from files of frames."""
