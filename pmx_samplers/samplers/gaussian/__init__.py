"""PrecisionGibbs: blocks that are jointly Gaussian given the rest."""
