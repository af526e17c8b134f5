"""RatioOfUniforms and PiecewiseRejection: draws under an envelope."""
