"""`auto_steps` and `explain`: choose among the samplers' candidates, and build the steps."""
