"""The package's exceptions."""


class DataError(ValueError):
    """The returns or prices cannot be used. The message says where and why."""


class FormatError(ValueError):
    """A file is not a whole fit or checkpoint that this release can open."""


class TooLargeError(MemoryError, ValueError):
    """A request would not fit in memory, and was refused before any work."""
