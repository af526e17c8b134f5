"""LatentGaussian: a Gaussian block under any smooth likelihood."""
