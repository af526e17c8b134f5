"""Series that change points cut into segments."""
