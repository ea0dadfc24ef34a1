"""One model of the field stops: their shape, their places, and whether they are stops at all."""
