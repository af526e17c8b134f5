"""From folded graphs to machine code."""
