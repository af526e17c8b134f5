"""Envelopes of boxes and of bins: finding them, and drawing under them."""
