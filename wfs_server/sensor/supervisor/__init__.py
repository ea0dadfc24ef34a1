"""Every slow decision about a sensor, and what to warn of."""
