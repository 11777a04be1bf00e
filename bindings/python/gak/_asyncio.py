"""The asyncio interface."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor

from ._errors import Backpressure, Closed, Timeout
from ._native import Interest, Update
from ._node import RETRY_S, SLICE_S, Node, Path, Payload, TagLike, attach, join

# While updates are always ready, other tasks get a turn after this many.
_TURN = 64


class AsyncNode:
    """A `Node` whose waits are coroutines. Limit them with `asyncio.wait_for`.

    Cancelling `receive` loses no update, and a cancelled `publish` has published nothing.
    """

    def __init__(self, node: Node) -> None:
        self._node = node
        # Its own threads, so that waiting nodes never fill the loop's shared pool.
        self._threads = ThreadPoolExecutor(max_workers=4, thread_name_prefix="gak")
        self._calls = 0

    @classmethod
    async def join(
        cls, cluster: str | None = None, *, config: Path | None = None, **settings: object
    ) -> AsyncNode:
        """As `gak.join`."""
        return cls(await asyncio.to_thread(join, cluster, config=config, **settings))

    @classmethod
    async def attach(cls, address: str, keys: Path, *, identity: str | None = None) -> AsyncNode:
        """As `gak.attach`."""
        return cls(await asyncio.to_thread(attach, address, keys, identity=identity))

    def subscribe(self, *tags: TagLike | range) -> None:
        """As `Node.subscribe`."""
        self._node.subscribe(*tags)

    def unsubscribe(self, *tags: TagLike | range) -> None:
        """As `Node.unsubscribe`."""
        self._node.unsubscribe(*tags)

    def sync(self, interest: Interest) -> None:
        """As `Node.sync`."""
        self._node.sync(interest)

    async def wait_live(self) -> None:
        """Waits until every subscription so far is known to the publishers."""
        await self._persist(self._node.wait_live)

    async def publish(self, tag: TagLike, payload: Payload, *, reliable: bool = False) -> None:
        """Publishes bytes, or text as UTF-8, as soon as there is room."""
        await self._take_turns()
        while True:
            with contextlib.suppress(Backpressure):
                return self._node.publish(tag, payload, reliable=reliable, timeout=0)
            await asyncio.sleep(RETRY_S)

    async def flush(self) -> None:
        """Waits until everything is sent, and reliable updates are acknowledged."""
        await self._persist(self._node.flush)

    async def receive(self) -> Update:
        """Waits for the next update. After `Lost` the node goes on."""
        await self._take_turns()
        while not (update := self._node.poll()):
            await self._slice(self._node._connection.wait)
        return update

    async def close(self) -> None:
        """Flushes briefly and leaves."""
        await asyncio.to_thread(self._node.close)

    async def __aiter__(self) -> AsyncIterator[Update]:
        """Every update, until the node is closed."""
        with contextlib.suppress(Closed):
            while True:
                yield await self.receive()

    async def __aenter__(self) -> AsyncNode:  # noqa: PYI034
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _slice(self, wait: Callable[[float], None]) -> None:
        await asyncio.get_running_loop().run_in_executor(self._threads, wait, SLICE_S)

    async def _persist(self, wait: Callable[[float], None]) -> None:
        while True:
            with contextlib.suppress(Timeout):
                return await self._slice(wait)

    async def _take_turns(self) -> None:
        self._calls += 1
        if self._calls % _TURN == 0:
            await asyncio.sleep(0)
