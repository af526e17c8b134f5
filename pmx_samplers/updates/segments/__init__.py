"""Joint draws of change points, proposed by a recursion over their segments."""
