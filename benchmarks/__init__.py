"""Speed and memory, measured beside other libraries."""

import os

# BLAS threads spin while they wait, which makes a peer look slow whenever a core is busy.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
