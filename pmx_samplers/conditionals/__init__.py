"""From a model and variables to their full conditional, or a refusal."""
