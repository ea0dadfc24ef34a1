"""The numpy, cpu and cuda backends, which measure frames behind one small interface."""
