"""Proofs that an expression is affine, quadratic, a monomial, or within a range."""
