"""The normal form of a model's logp: folded, and split into terms."""
