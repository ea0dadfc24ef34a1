"""Runs in which something happens to a sensor, or nothing does, and what its learning makes of them."""
