"""Finding the lenslets in frames, and a config that measures them."""
