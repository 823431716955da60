"""The one exception that blames the input."""


class InputError(ValueError):
    """A fault in the user's files or settings. The message names the cause and the remedy."""
