"""Multimodal posteriors: search for modes, approximate each, and jump between them."""
