"""The formulas of Löfdahl (2010, A&A 524, A90) in plain NumPy: the oracle for every backend."""
