"""The moves of labels, hidden states and counts."""
