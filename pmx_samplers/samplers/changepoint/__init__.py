"""ChangePointGibbs: series that change points cut into segments."""
