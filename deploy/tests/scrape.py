"""A real Prometheus scrapes a real cluster on loopback, with the files in deploy/.

Usage: python3 deploy/tests/scrape.py PATH_TO_GAK
"""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import urllib.parse
import urllib.request
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")
DEPLOY = Path(__file__).resolve().parent.parent
PATIENCE_S = 120
# Round robin puts tags 1 and 3 on one of two channels, so there are false hits to count.
SUBSCRIBERS = (["1"], ["1", "2"], ["3"])
ROUNDS, BURST = 40, 500


def get(url: str) -> bytes:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(url, timeout=PATIENCE_S) as reply:
        return bytes(reply.read())


def wait_for(what: str, check: Callable[[], T]) -> T:
    deadline = time.monotonic() + PATIENCE_S
    while time.monotonic() < deadline:
        try:
            if found := check():
                return found
        except OSError:
            pass  # The server has yet to start.
        time.sleep(0.2)
    sys.exit(f"gave up waiting for {what}")


def free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


def start(stack: ExitStack, *command: str, **streams: Any) -> "subprocess.Popen[bytes]":
    process = stack.enter_context(
        subprocess.Popen(command, stdout=subprocess.DEVNULL, **streams)
    )
    stack.callback(process.kill)
    return process


class Prometheus:
    """The shipped configuration, sped up and pointed at this run's first host."""

    def __init__(self, stack: ExitStack, first_host: str) -> None:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        shutil.copytree(DEPLOY / "prometheus", folder, dirs_exist_ok=True)
        config = folder / "prometheus.yml"
        text = config.read_text().replace("127.0.0.1:9464", first_host)
        config.write_text(text.replace("interval: 5s", "interval: 1s"))
        self.address, self.started = free_address(), time.time()
        flags = [f"--config.file={config}", f"--storage.tsdb.path={folder}/data"]
        start(
            stack,
            "prometheus",
            *flags,
            f"--web.listen-address={self.address}",
            "--log.level=error",
        )

    def ask(self, path: str, **parameters: object) -> Any:
        query = urllib.parse.urlencode(parameters)
        return json.loads(get(f"http://{self.address}/api/v1/{path}?{query}"))["data"][
            "result"
        ]

    def value(self, query: str) -> float | None:
        return next(
            (float(row["value"][1]) for row in self.ask("query", query=query)), None
        )

    def has_history(self, query: str) -> bool:
        rows = self.ask(
            "query_range", query=query, start=self.started, end=time.time(), step=0.5
        )
        return any(value != "NaN" for row in rows for _, value in row["values"])


def main(gak: str, stack: ExitStack) -> None:
    os.environ.update(
        GAK_CLUSTER=f"scrape-{os.getpid()}", GAK_CHANNELS="2", GAK_METRICS="0"
    )
    os.environ.update(GAK_GAK="round-robin")
    first = free_address()
    for number, tags in enumerate(SUBSCRIBERS):
        flags = ["--metrics", first] if number == 0 else []
        subscriber = start(stack, gak, "sub", *tags, *flags, stderr=subprocess.PIPE)
        assert subscriber.stderr and b"subscribed\n" in iter(
            subscriber.stderr.readline, b""
        )
    inputs = [
        start(stack, gak, "pub", tag, "--reliable", stdin=subprocess.PIPE).stdin
        for tag in "123"
    ]
    hosts = len(SUBSCRIBERS) + len(inputs)

    prometheus = Prometheus(stack, first)
    wait_for(
        "every host to be discovered",
        lambda: prometheus.value("count(gak_info)") == hosts,
    )
    for _ in range(ROUNDS):
        for pipe in inputs:
            assert pipe
            pipe.write(b"an update\n" * BURST)
            pipe.flush()
        time.sleep(0.1)
    deliveries = ROUNDS * BURST * sum(map(len, SUBSCRIBERS))
    wait_for(
        "every delivery",
        lambda: prometheus.value("sum(gak_deliveries_total)") == deliveries,
    )
    oracle = ROUNDS * BURST * len(inputs) + deliveries
    wait_for(
        "the oracle",
        lambda: prometheus.value("sum(gak_oracle_accesses_total)") == oracle,
    )
    assert prometheus.value("sum(gak_false_hits_total)")

    for group in json.loads(get(f"http://{first}/targets.json")):
        page = get(f"http://{group['targets'][0]}/metrics")
        subprocess.run(["promtool", "check", "metrics"], input=page, check=True)
    print(f"promtool accepts the metrics of {hosts} hosts")

    panels = json.loads((DEPLOY / "grafana/gak.json").read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    for query in queries:
        filled = query.replace("$job", "gak").replace("$__rate_interval", "20s")
        wait_for(f"data from {filled}", lambda: prometheus.has_history(filled))  # noqa: B023
    print(f"all {len(queries)} queries of the dashboard return data")

    exported = set(
        json.loads(get(f"http://{prometheus.address}/api/v1/label/__name__/values"))[
            "data"
        ]
    )
    for file in ("rules.yml", "alerts.yml"):
        used = set(
            re.findall(
                r"(?:job:)?gak_[\w:]+", (DEPLOY / "prometheus" / file).read_text()
            )
        )
        assert used <= exported, f"{file} uses {used - exported}, which nothing exports"

    def agreement() -> str | None:
        view = subprocess.check_output(
            [gak, "top", "--once", "--from", first], text=True
        )
        own = re.search(r"\(([\d.]+)% since", view)
        promql = 100 * (prometheus.value("job:gak_efficiency:ratio") or 0)
        # Heartbeats go on between the two readings.
        if own and abs(float(own[1]) - promql) < 0.3:
            return f"efficiency is {promql:.1f}% by PromQL, and {own[1]}% by the hosts' own counts"
        return None

    print(wait_for("PromQL to agree with the cluster", agreement))


if __name__ == "__main__":
    with ExitStack() as processes:
        main(sys.argv[1], processes)
