"""Prints the first two contacts, with asyncio."""

import asyncio
import sys

import gak


async def main() -> None:
    async with await gak.AsyncNode.join() as node:
        node.subscribe("contacts")
        await node.wait_live()
        print("subscribed", file=sys.stderr)
        for _ in range(2):
            print((await node.receive()).payload.decode())


asyncio.run(main())
