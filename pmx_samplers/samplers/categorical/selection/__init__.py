"""Variable selection: indicators over the coefficients of a normal linear model."""
