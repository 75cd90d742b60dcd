"""The one exception that stands for a user's mistake."""


class InputError(ValueError):
    """A value or file that cannot be used. The message names the cause and the remedy."""
