"""From folded graphs to callbacks that kernels can run."""
