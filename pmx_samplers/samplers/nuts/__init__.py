"""CompiledNUTS: the No-U-Turn sampler as a step of a sweep."""
