"""Each update is a conditional bound to a kernel."""
