"""The update of a Gaussian block under any likelihood."""
