"""A simulated Shack–Hartmann camera. It shares the geometry and the protocol with the sensor, and nothing else."""
