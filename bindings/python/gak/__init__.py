"""Tag-based publish/subscribe for simulation clusters.

`join` makes this process one of a cluster's hosts, and `attach` reaches a cluster through its
agent. Either gives a `Node`; `AsyncNode` wraps one for asyncio.
"""

from ._asyncio import AsyncNode
from ._errors import Backpressure, Closed, Error, Forbidden, Invalid, Lost, Timeout
from ._native import Area, Grid, Interest, Update, __version__, geodetic, log_to_stderr, tag
from ._node import Node, attach, join

__all__ = [
    "Area",
    "AsyncNode",
    "Backpressure",
    "Closed",
    "Error",
    "Forbidden",
    "Grid",
    "Interest",
    "Invalid",
    "Lost",
    "Node",
    "Timeout",
    "Update",
    "__version__",
    "attach",
    "geodetic",
    "join",
    "log_to_stderr",
    "tag",
]
