"""Speed and memory. Run each from the top of the checkout, as `python -m benchmarks.NAME`, on a quiet machine."""

import os

# One thread for every contestant. This must come before NumPy is imported.
for _name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ[_name] = "1"
