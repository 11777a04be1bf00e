"""A command goes in through an agent, and the answer comes back. Usage: remote.py ADDRESS KEYS"""

import sys

import gak

with gak.join() as host, gak.attach(sys.argv[1], sys.argv[2]) as controller:
    grid = gak.Grid.earth(10_000)
    london = gak.geodetic(51.5, 0)
    interest = gak.Interest(grid)
    interest.place(1, gak.Area.circle(london, 20_000))
    controller.sync(interest)
    host.subscribe("orders")
    host.wait_live(60)
    controller.wait_live(60)

    controller.publish("orders", "report", reliable=True)
    controller.flush(60)
    assert host.receive(60).payload == b"report"
    host.publish(grid.tag(gak.geodetic(0, 0)), "far", reliable=True)
    host.publish(grid.tag(london), "near", reliable=True)
    assert controller.receive(60).payload == b"near"
