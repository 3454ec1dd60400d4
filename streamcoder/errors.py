"""The package's errors. Each says whose fault it is, and its message names cause and cure."""


class StreamcoderError(Exception):
    """Base of every error that streamcoder raises on purpose."""


class UsageError(StreamcoderError, ValueError):
    """The caller is at fault: an argument, option or configuration value cannot work."""


class DataError(StreamcoderError):
    """The input is at fault: a file or message is missing, malformed or past a limit."""


class LinkError(StreamcoderError):
    """The other end is at fault: a publisher, device or port cannot be reached or used."""


class OutputError(StreamcoderError):
    """A result cannot be written."""
