"""ConjugateGibbs: conjugate priors, by their sufficient statistics."""
