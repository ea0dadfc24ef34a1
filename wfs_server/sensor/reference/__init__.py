"""Making the reference, and renewing it."""
