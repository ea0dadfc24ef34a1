"""Frame in, measurement out: geometry, calibration and the reference. No sockets and no files."""
