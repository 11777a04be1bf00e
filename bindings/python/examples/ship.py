"""A ship sails east past the radar of ../../c/examples/radar.cpp, and prints what that reports."""

import gak

grid = gak.Grid.square(1000)
with gak.join() as node:
    node.subscribe("contacts")
    node.wait_live()
    for x in (-20_000, -3000, 3000, 20_000):
        node.publish(grid.tag((x, 0)), f"a ship at x = {x}", reliable=True)
    for _ in range(2):
        print(node.receive(timeout=30).payload.decode())
