"""Graph analysis: from a model and a variable to its full conditional, or a refusal."""
