"""Settings for the whole suite."""

import os

os.environ.setdefault("MPLBACKEND", "Agg")
# The suite runs one process on each core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
