"""A graph of fixed shapes as one function of plain loops, written in LLVM's own language."""
