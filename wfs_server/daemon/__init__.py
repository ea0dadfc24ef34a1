"""The daemon: the frame loop, and the slow work that runs beside it."""
