"""Settings for the whole suite."""

import logging
import os

os.environ.setdefault("MPLBACKEND", "Agg")
# The suite runs one process on each core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# What is compiled depends on the caches, and would stand among the messages that tests read.
logging.getLogger("pymc.pmx_samplers").setLevel(logging.WARNING)
