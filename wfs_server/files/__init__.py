"""What is read from and written to disk: FITS frames, calibrations and keys."""
