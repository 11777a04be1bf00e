"""The blocking interface."""

from __future__ import annotations

import contextlib
import math
import operator
import os
import time
import weakref
from collections.abc import Callable, Iterator

from . import _native
from ._errors import Backpressure, Closed, Invalid, Timeout
from ._native import Connection, Interest, Update

TagLike = int | str
Payload = bytes | bytearray | memoryview | str
Path = str | os.PathLike[str]

# Native waits are cut into slices this long, so that Ctrl-C and cancellation are prompt.
SLICE_S = 0.1
# The pause before a publish that found no room is tried again.
RETRY_S = 0.001


def slices(timeout: float | None, longest: float = SLICE_S) -> Iterator[float]:
    """Yields how long each next wait may be: at least once, and until the time is up."""
    if timeout is not None and not timeout >= 0:
        raise Invalid(f"a timeout is None or a number of seconds from 0, not {timeout}")
    deadline = time.monotonic() + (math.inf if timeout is None else timeout)
    while True:
        yield max(0.0, min(longest, deadline - time.monotonic()))
        if time.monotonic() >= deadline:
            return


def _number(tag: TagLike) -> int:
    number = _native.tag(tag) if isinstance(tag, str) else operator.index(tag)
    if not 0 <= number < 1 << 64:
        raise Invalid(f"a tag is from 0 to 2**64 - 1, not {number}")
    return number


def _ranges(tags: tuple[TagLike | range, ...]) -> Iterator[tuple[int, int]]:
    for tag in tags:
        if not isinstance(tag, range):
            yield _number(tag), _number(tag)
        elif tag.step != 1:
            raise Invalid(f"a range of tags has a step of 1, not {tag.step}")
        elif tag:
            yield _number(tag[0]), _number(tag[-1])


def _text(setting: object) -> str:
    if isinstance(setting, list | tuple):
        return ",".join(map(str, setting))
    if isinstance(setting, dict):
        return "{" + ", ".join(f"{key} = {value}" for key, value in setting.items()) + "}"
    return "" if setting is None else str(setting)


def _leave(connection: Connection, owner: int) -> None:
    # A forked child has the object but not its threads, and would wait for them for ever.
    if os.getpid() == owner:
        connection.close()


def join(cluster: str | None = None, *, config: Path | None = None, **settings: object) -> Node:
    """Joins a cluster, and returns once the existing subscribers are known.

    Keywords such as `interface="eth0"` override GAK_* variables, which override the TOML file
    `config`. `gak config` lists the settings.
    """
    if cluster is not None:
        settings["cluster"] = cluster
    return Node(Connection.join(config, [(key, _text(value)) for key, value in settings.items()]))


def attach(address: str, keys: Path, *, identity: str | None = None) -> Node:
    """Attaches to the agent at "host:port", with a folder that `gak agent keys` wrote."""
    return Node(Connection.attach(address, keys, identity))


class Node:
    """A connection to a cluster, from `join` or `attach`. Threads may share it.

    A tag is a number or a name. Timeouts are in seconds, and None is no limit.
    """

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._finalize = weakref.finalize(self, _leave, connection, os.getpid())

    def subscribe(self, *tags: TagLike | range) -> None:
        """Adds tags, or whole ranges of them, to the subscriptions, which are a set."""
        for first, last in _ranges(tags):
            self._connection.subscribe(first, last)

    def unsubscribe(self, *tags: TagLike | range) -> None:
        """Takes tags, or whole ranges of them, out of the subscriptions."""
        for first, last in _ranges(tags):
            self._connection.unsubscribe(first, last)

    def sync(self, interest: Interest) -> None:
        """Subscribes to the cells that have come into `interest`, and leaves those that have gone."""
        self._connection.sync(interest)

    def wait_live(self, timeout: float | None = None) -> None:
        """Waits until every subscription so far is known to the publishers."""
        _persist(self._connection.wait_live, timeout, "the subscriptions are not live yet")

    def publish(
        self, tag: TagLike, payload: Payload, *, reliable: bool = False, timeout: float | None = 30
    ) -> None:
        """Publishes bytes, or text as UTF-8. Raises `Backpressure` if no room comes in time."""
        number = _number(tag)
        if not isinstance(payload, bytes):
            payload = payload.encode() if isinstance(payload, str) else bytes(memoryview(payload))
        try:
            return self._connection.try_publish(number, payload, reliable)
        except Backpressure:
            for pause in slices(timeout, RETRY_S):
                time.sleep(pause)
                with contextlib.suppress(Backpressure):
                    return self._connection.try_publish(number, payload, reliable)
            raise

    def flush(self, timeout: float | None = None) -> None:
        """Waits until everything is sent, and reliable updates are acknowledged."""
        _persist(self._connection.flush, timeout, "not everything is acknowledged yet")

    def poll(self) -> Update | None:
        """The next update, if one is ready."""
        return self._connection.poll()

    def receive(self, timeout: float | None = None) -> Update:
        """Waits for the next update. After `Timeout` or `Lost` the node goes on."""
        if update := self.poll():
            return update
        for seconds in slices(timeout):
            self._connection.wait(seconds)
            if update := self.poll():
                return update
        raise Timeout("no update came")

    def close(self) -> None:
        """Flushes briefly and leaves. It also happens when the interpreter exits."""
        self._finalize()

    def __iter__(self) -> Iterator[Update]:
        """Every update, until the node is closed."""
        with contextlib.suppress(Closed):
            while True:
                yield self.receive()

    def __enter__(self) -> Node:  # noqa: PYI034
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _persist(wait: Callable[[float], None], timeout: float | None, failure: str) -> None:
    for seconds in slices(timeout):
        with contextlib.suppress(Timeout):
            return wait(seconds)
    raise Timeout(failure)
