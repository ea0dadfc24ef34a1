"""Tilts in, the atmosphere out: r0, the layers by height, the wind and tau0, and their log."""
