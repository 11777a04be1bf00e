"""The exceptions, which the native module raises too."""


class Error(Exception):
    """Any failure of gak. Raised as such when the network, the cluster or an agent fails."""


class Invalid(Error, ValueError):
    """An argument or a setting is wrong, or a payload is over the limit of 16 MiB."""


class Timeout(Error, TimeoutError):
    """What was waited for did not happen in time."""


class Backpressure(Error):
    """There was no room to send. The update was not published."""


class Closed(Error):
    """The node has been closed."""


class Forbidden(Error):
    """The agent gives this identity no right to that tag."""


class Lost(Error):
    """Reliable updates were lost at this point. The node goes on."""

    def __init__(self, message: str, count: int | None = None) -> None:
        super().__init__(message)
        self.count = count
        """How many, where that is known."""
