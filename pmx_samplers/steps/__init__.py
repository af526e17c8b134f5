"""The public step classes, and their base."""
