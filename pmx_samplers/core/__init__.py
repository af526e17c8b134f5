"""What every sampler is made of."""
