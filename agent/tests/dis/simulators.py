"""Runs `gak dis` processes between stand-in simulators, on loopback.

usage: simulators.py GAK [CAPTURES]

CAPTURES is a folder of pcap files of DIS traffic, over Ethernet and IPv4.
"""

import io
import json
import os
import socket
import struct
import subprocess
import sys
import tempfile
import time
import unittest
from collections import Counter
from pathlib import Path

import numpy as np
from opendis import dis7
from opendis.DataOutputStream import DataOutputStream

GAK = sys.argv[1]
CAPTURES = sorted(Path(sys.argv[2]).glob("*.pcap")) if len(sys.argv) > 2 else []
DEADLINE_S = 60
EARTH_M = 6_378_137.0


class Simulator:
    """A UDP socket with its own gateway."""

    def __init__(self, test: unittest.TestCase, *flags: str) -> None:
        self.socket = test.enterContext(
            socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        )
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        self.socket.bind(("127.0.0.1", 0))
        self.heard: Counter[bytes] = Counter()
        forward = f"127.0.0.1:{self.socket.getsockname()[1]}"
        cluster = f"dis-{os.getpid()}-{id(test):x}"
        command = [GAK, "dis", "--listen", "127.0.0.1:0", "--forward", forward, *flags]
        self.gateway = test.enterContext(
            subprocess.Popen(
                [*command, "--cluster", cluster], stderr=subprocess.PIPE, text=True
            )
        )
        test.addCleanup(self.gateway.kill)
        assert self.gateway.stderr
        banner = next(
            line for line in self.gateway.stderr if line.startswith("listening on")
        )
        self.socket.connect(("127.0.0.1", int(banner.split(",")[0].split(":")[1])))

    def send(self, datagram: bytes) -> None:
        self.socket.send(datagram)

    def listen(self, seconds: float) -> None:
        """Waits this long for a PDU, and takes all that have come."""
        self.socket.settimeout(seconds)
        try:
            while True:
                self.heard[self.socket.recv(65_536)] += 1
                self.socket.setblocking(False)
        except (TimeoutError, BlockingIOError):
            self.socket.setblocking(True)

    def hears(self, pdus: list[bytes], seconds: float = DEADLINE_S) -> bool:
        deadline = time.monotonic() + seconds
        while not all(pdu in self.heard for pdu in pdus):
            if time.monotonic() > deadline:
                return False
            self.listen(0.05)
        return True

    def stop(self) -> str:
        """Ends the gateway, takes its last PDUs, and returns what it logged."""
        self.gateway.terminate()
        log = self.gateway.communicate(timeout=DEADLINE_S)[1]
        assert self.gateway.returncode == 0, log
        self.listen(0)
        return log


def datagrams(capture: Path) -> list[bytes]:
    data, at, found = capture.read_bytes(), 24, []
    while at < len(data):
        (length,) = struct.unpack_from("<I", data, at + 8)
        found.append(data[at + 16 + 42 : at + 16 + length])
        at += 16 + length
    return found


def whole_pdus(datagram: bytes) -> list[bytes]:
    """Each PDU, with the Attribute PDU that is coupled to it."""
    pdus: list[bytes] = []
    while 12 <= (length := int.from_bytes(datagram[8:10])) <= len(datagram):
        pdu, datagram = datagram[:length], datagram[length:]
        if pdus and pdus[-1][0] == 7 and pdus[-1][10] & 8 and pdu[2] == 72:
            pdus[-1] += pdu
        else:
            pdus.append(pdu)
    return pdus


def serialized(pdu: dis7.Pdu, kind: int, family: int) -> bytes:
    pdu.exerciseID, pdu.pduType, pdu.protocolFamily, pdu.pduStatus = 1, kind, family, 0
    pdu.timestamp = time.monotonic_ns() % 2**32
    for _ in range(2):  # the first pass finds the length
        out = io.BytesIO()
        pdu.serialize(DataOutputStream(out))
        pdu.length = out.tell()
    return out.getvalue()


def entity_state(application: int, entity: int, east_m: float) -> bytes:
    pdu = dis7.EntityStatePdu()
    pdu.entityID = dis7.EntityID(1, application, entity)
    pdu.entityLocation = dis7.Vector3Double(EARTH_M, east_m, 0.0)
    pdu.entityAppearance = pdu.capabilities = 0
    return serialized(pdu, 1, 1)


class Gateways(unittest.TestCase):
    @unittest.skipUnless(CAPTURES, "no folder of captures was given")
    def test_captures_reach_a_viewer_of_everything_intact(self) -> None:
        sender, viewer = Simulator(self, "--range", "5000"), Simulator(self, "--all")
        expected: Counter[bytes] = Counter()
        for capture in CAPTURES:
            for datagram in datagrams(capture):
                sender.send(datagram)
                expected.update(whole_pdus(datagram))
                deadline = time.monotonic() + DEADLINE_S
                while viewer.heard.total() < expected.total():
                    self.assertLess(time.monotonic(), deadline, capture)
                    viewer.listen(1)
        sender.stop()
        viewer.stop()
        self.assertEqual(viewer.heard, expected)
        self.assertEqual(sender.heard, Counter())
        print(
            f"{expected.total()} PDUs of {len(CAPTURES)} captures arrived intact, once each"
        )

    @unittest.skipUnless(CAPTURES, "no folder of captures was given")
    def test_a_capture_makes_a_trace_that_runs(self) -> None:
        trace = Path(self.enterContext(tempfile.TemporaryDirectory()), "trace.csv")
        for capture in CAPTURES:
            convert = [
                GAK,
                "dis-trace",
                str(capture),
                "--range",
                "1000",
                "--hosts",
                "8",
            ]
            subprocess.run([*convert, "-o", trace], check=True, capture_output=True)
            run = [GAK, "sim", "--trace", str(trace), "--channels", "8", "--json"]
            result = json.loads(
                subprocess.run(run, check=True, capture_output=True).stdout
            )
            pdus = sum(len(whole_pdus(datagram)) for datagram in datagrams(capture))
            self.assertGreaterEqual(result["updates"], pdus)
            self.assertGreater(result["deliveries"], 0)
            self.assertEqual((result["missed"], result["duplicates"]), (0, 0))

    def test_opendis_pdus_pass_but_not_from_200_km_away(self) -> None:
        sender, receiver = (Simulator(self, "--range", "5000") for _ in range(2))
        receiver.send(entity_state(2, 1, 0.0))
        for _ in range(DEADLINE_S * 5):
            sender.send(probe := entity_state(1, 1, 100.0))
            if receiver.hears([probe], 0.2):
                break

        fire = dis7.FirePdu()
        fire.firingEntityID, fire.targetEntityID = (
            dis7.EntityID(1, 1, 3),
            dis7.EntityID(1, 2, 1),
        )
        fire.location = dis7.Vector3Double(EARTH_M, 200e3, 0.0)
        far = entity_state(1, 3, 200e3)
        due = [entity_state(1, 2, 4_900.0), serialized(fire, 2, 2)]
        due.append(serialized(dis7.CommentPdu(), 22, 5))
        for pdu in [far, *due]:
            sender.send(pdu)
        self.assertTrue(receiver.hears(due))
        sender.stop()
        receiver.stop()
        self.assertEqual([receiver.heard[pdu] for pdu in [far, *due]], [0, 1, 1, 1])

    def test_broken_datagrams_are_counted_and_do_not_flood_the_log(self) -> None:
        sender, viewer = Simulator(self, "--range", "5000"), Simulator(self, "--all")
        began = time.monotonic()
        for entity in range(100):
            pdu = entity_state(1, entity, 0.0)
            sender.send(pdu[:8] + bytes(2) + pdu[10:])
            sender.send(pdu + bytes(8) + pdu[:100])
            self.assertTrue(viewer.hears([pdu]))
        log = sender.stop()
        self.assertIn("200 broken datagrams", log)
        self.assertIn(
            log.count("broken PDU"), range(1, 2 + int(time.monotonic() - began) // 10)
        )

    def test_ten_thousand_entities_miss_nothing_on_a_tenth_of_the_traffic(self) -> None:
        """200 units of 50 vehicles, dealt to 20 simulators, move on a map 400 km square."""
        hosts, units, range_m, rng = 20, 200, 5_000.0, np.random.default_rng(1)
        simulators = [Simulator(self, "--range", str(range_m)) for _ in range(hosts)]
        objectives = rng.uniform(-200e3, 200e3, (40, 2))
        centres = rng.normal(objectives[rng.integers(40, size=units)], 13e3)
        flat = rng.normal(centres.repeat(50, axis=0), 600.0)
        velocity = rng.uniform(-10, 10, (units, 2)).repeat(50, axis=0)
        owner = np.arange(units).repeat(50) % hosts
        layout = struct.Struct(">4BIH2x3H18x3f3d72x")

        def heartbeat(number: int, patience_s: float) -> int:
            """Every entity reports. Returns how many PDUs were in range, or 0 if any was missed."""
            y, z = (flat + velocity * 5.0 * number).T
            at = np.column_stack([np.sqrt(EARTH_M**2 - y * y - z * z), y, z])
            pdus = [
                layout.pack(
                    7, 1, 1, 1, number, 144, 1, owner[n], n, 0.0, *velocity[n], *at[n]
                )
                for n in range(len(at))
            ]
            in_range = np.zeros((hosts, len(at)), dtype=bool)
            for own in np.arange(len(at)).reshape(units, 50):
                near = np.flatnonzero(np.linalg.norm(at - at[own[0]], axis=1) < 20e3)
                apart = np.linalg.norm(at[near, None] - at[own], axis=2).min(axis=1)
                in_range[owner[own[0]], near] |= apart <= range_m
            in_range[owner, np.arange(len(at))] = False
            whole = True
            for unit in np.arange(len(at)).reshape(units, 50):
                simulators[owner[unit[0]]].send(b"".join(pdus[n] for n in unit))
                for simulator, wanted in zip(simulators, in_range, strict=True):
                    due = [pdus[n] for n in unit[wanted[unit]]]
                    whole = whole and simulator.hears(due, patience_s)
                    simulator.listen(0)
            return int(in_range.sum()) if whole else 0

        # Gateways learn their entities from the first heartbeat, and subscribe a moment later.
        warm = next(number for number in range(10) if heartbeat(number, 0.5))
        due = [heartbeat(warm + number, DEADLINE_S) for number in (1, 2, 3)]
        self.assertNotIn(0, due)
        received = []
        for simulator in simulators:
            simulator.listen(0)
            self.assertLessEqual(max(simulator.heard.values(), default=0), 1)
            received.append(
                sum(int.from_bytes(pdu[4:8]) > warm for pdu in simulator.heard)
            )
        broadcast = 3 * (len(flat) - len(flat) // hosts)
        mean, least = (
            1 - count / broadcast for count in (np.mean(received), max(received))
        )
        print(
            f"{sum(due)} PDUs were in range and all arrived, among {sum(received)}: "
            f"{mean:.1%} fewer than by broadcast, and {least:.1%} fewer at the busiest simulator"
        )
        self.assertGreaterEqual(least, 0.9)


if __name__ == "__main__":
    unittest.main(argv=sys.argv[:1], verbosity=2)
