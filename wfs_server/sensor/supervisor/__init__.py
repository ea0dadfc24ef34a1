"""The life cycle of all that a sensor learns, its schedule, and what to warn of."""
