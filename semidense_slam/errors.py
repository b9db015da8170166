"""The one exception root."""


class SlamError(Exception):
    """A mistake in the input. The message names the file or value, the cause and the remedy."""
