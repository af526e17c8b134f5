"""The moves of change points."""
