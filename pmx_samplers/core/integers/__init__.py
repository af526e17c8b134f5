"""The supports of integer variables, and what ties their elements together."""
