"""A folder for each sampler, and what lets one step use the others."""
