"""The model's folded terms, and rules over their Ops."""
