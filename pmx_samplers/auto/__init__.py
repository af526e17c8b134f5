"""The automatic assignment: its plan, building that, and explaining it."""
