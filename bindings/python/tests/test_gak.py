import array
import asyncio
import signal
import subprocess
import sys
import threading
import unittest
import uuid

import gak

PATIENCE = 60


class TwoNodes(unittest.TestCase):
    def setUp(self):
        self.cluster = f"python-{uuid.uuid4()}"
        self.sender, self.receiver = gak.join(self.cluster), gak.join(self.cluster)
        self.addCleanup(self.sender.close)
        self.addCleanup(self.receiver.close)

    def listen(self, *tags):
        self.receiver.subscribe(*tags)
        self.receiver.wait_live(PATIENCE)

    def test_payloads_of_every_kind_arrive_in_order(self):
        self.listen("news", range(10, 20))
        large = bytes(range(256)) * 4096
        for tag, payload in [
            ("news", "é"),
            (20, b"unwanted"),
            (19, b""),
            ("10", memoryview(array.array("B", [1, 2]))),
            (10, large),
        ]:
            self.sender.publish(tag, payload, reliable=True)
        self.sender.flush(PATIENCE)
        updates = [self.receiver.receive(PATIENCE) for _ in range(4)]
        self.assertEqual(
            [(update.tag, update.payload) for update in updates],
            [(gak.tag("news"), b"\xc3\xa9"), (19, b""), (10, b"\1\2"), (10, large)],
        )
        self.assertTrue(all(update.reliable for update in updates))
        self.assertRaises(TimeoutError, self.receiver.receive, 0.01)

    def test_updates_follow_a_moving_area(self):
        grid = gak.Grid.hexagons(500)
        interest = gak.Interest(grid)
        for here, away in [((0, 0), (50_000, 0)), ((50_000, 0), (0, 0))]:
            interest.place(1, gak.Area.circle(here, 2000, traffic_class=2))
            self.receiver.sync(interest)
            self.receiver.wait_live(PATIENCE)
            self.sender.publish(grid.tag(away, traffic_class=2), b"far", reliable=True)
            self.sender.publish(grid.tag(here), b"another class", reliable=True)
            self.sender.publish(grid.tag(here, traffic_class=2), b"near", reliable=True)
            self.assertEqual(self.receiver.receive(PATIENCE).payload, b"near")

    def test_a_wait_releases_the_gil(self):
        self.listen(1)
        timer = threading.Timer(0.2, self.sender.publish, (1, b"x"), {"reliable": True})
        timer.start()
        # One native call, which would time out empty if the timer's thread could not run.
        self.receiver._connection.wait(PATIENCE)
        self.assertEqual(self.receiver._connection.poll().payload, b"x")
        timer.join()

    def test_closing_ends_iteration_on_another_thread(self):
        reader = threading.Thread(target=list, args=(self.receiver,), daemon=True)
        reader.start()
        self.receiver.close()
        reader.join(PATIENCE)
        self.assertFalse(reader.is_alive())
        self.assertRaises(gak.Closed, self.receiver.publish, 1, b"")

    def test_cancelled_receives_lose_nothing(self):
        async def exchange():
            sender, receiver = gak.AsyncNode(self.sender), gak.AsyncNode(self.receiver)
            receiver.subscribe(1)
            await receiver.wait_live()
            received = []
            for number in range(50):
                doomed = asyncio.create_task(receiver.receive())
                await asyncio.sleep(0.001)
                doomed.cancel()
                # The cancelled wait is still running on its thread, and meets this update.
                await sender.publish(1, str(number), reliable=True)
                await sender.flush()
                received.append(int((await receiver.receive()).payload))
            return received

        received = asyncio.run(asyncio.wait_for(exchange(), PATIENCE))
        self.assertEqual(received, list(range(50)))

    def test_mistakes_raise_what_python_expects(self):
        with self.assertRaisesRegex(ValueError, 'did you mean "channels"'):
            gak.join(self.cluster, chanels=4)
        with self.assertRaisesRegex(gak.Error, "missing7"):
            gak.join(self.cluster, interface="missing7")
        self.assertRaises(ValueError, self.sender.publish, 1, bytes((16 << 20) + 1))
        self.assertRaises(ValueError, self.sender.publish, -1, b"")
        self.assertRaises(TypeError, self.sender.publish, 1, 5)
        self.assertRaises(ValueError, self.sender.subscribe, range(0, 10, 2))
        self.assertRaises(ValueError, self.sender.receive, float("nan"))
        self.assertRaises(ValueError, gak.Grid.square(1).tag, (1,))

    def test_ctrl_c_interrupts_a_wait(self):
        program = f"""
import gak, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
node = gak.join({self.cluster!r})
print(flush=True)
node.receive()"""
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        with subprocess.Popen([sys.executable, "-c", program], **pipes) as child:
            try:
                child.stdout.readline()
                child.send_signal(signal.SIGINT)
                self.assertIn(b"KeyboardInterrupt", child.communicate(timeout=PATIENCE)[1])
            finally:
                child.kill()
