"""The package's own exceptions."""


class UnsupportedModelError(ValueError):
    """A step cannot sample this variable exactly. The message names what is in the way."""


class OutOfBoundsError(IndexError):
    """An index that is computed from the model's variables has left its array."""
