"""PyMC step methods: each joins a conditional to a kernel."""
