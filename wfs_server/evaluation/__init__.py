"""The experiments of Löfdahl (2010), and those on the refinement, run through the measuring code of the product."""
