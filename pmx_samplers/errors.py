"""The package's own exception."""


class UnsupportedModelError(ValueError):
    """A step cannot sample this variable exactly. The message names what is in the way."""
