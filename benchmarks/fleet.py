"""What a fleet asks of the broker, PostgreSQL and Prometheus: `python -m benchmarks.fleet`, about 12 minutes.

One real daemon runs a simulated drive with default settings. Prometheus scrapes it as many targets, and its MQTT
messages are then sent again by as many clients as the fleet has packs.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import httpx
import paho.mqtt.client as paho
import psutil
import psycopg

from bmsd.serve.render import PARTS
from tests.support.needs import free_port
from tests.support.process import Daemon
from tests.support.services import Mosquitto, Postgres, Prometheus, wait_for

PACKS, SERIES = 1000, 96
TARGETS, SCRAPE_S = 100, 15
WINDOW_S = 615  # two flushes of history
ROUNDS = 20
ANNOUNCING_PACKS = 100
MB = 1e6


def say(service, figure, value):
    print(f"{service:11}{figure:58}{value:12.4g}", flush=True)


def cpu_s(service):
    parent = psutil.Process(service.process.pid)
    return sum(sum(each.cpu_times()[:2]) for each in [parent, *parent.children()])


def memory_mb(service):
    return psutil.Process(service.process.pid).memory_info().rss / MB


class FleetPrometheus(Prometheus):
    def __init__(self, port, rule_files):
        super().__init__([], rule_files)
        self.config["global"] = dict.fromkeys(["scrape_interval", "evaluation_interval"], f"{SCRAPE_S}s")
        copies = [{"targets": [f"127.0.0.1:{port}"], "labels": {"instance": f"pack-{n}"}} for n in range(TARGETS)]
        self.config["scrape_configs"][0]["static_configs"] = copies

    def prepare(self):
        return [*super().prepare(), "--web.enable-admin-api"]

    def chunk_bytes_for_each_sample(self):
        httpx.post(f"{self.url}/api/v1/admin/tsdb/snapshot", timeout=300, trust_env=False).raise_for_status()
        blocks = list(self.folder.glob("data/snapshots/*/*"))
        samples = sum(json.loads((block / "meta.json").read_text())["stats"]["numSamples"] for block in blocks)
        return sum(file.stat().st_size for block in blocks for file in block.glob("chunks/*")) / samples


def watch_one_pack(daemon, broker, database):
    """Returns the messages that it sent meanwhile, and those that are retained."""
    with ExitStack() as stack:
        sql = stack.enter_context(psycopg.connect(database.url.replace("+psycopg", ""), autocommit=True))

        def ask(query):
            return sql.execute(query).fetchone()[0]

        wal = "SELECT pg_current_wal_lsn() - '0/0'"
        heard = stack.enter_context(broker.subscribe())
        rules = Path(__file__).parents[1] / "deploy/prometheus/alerts.yml"
        prometheus = stack.enter_context(FleetPrometheus(daemon.port, [rules]))
        empty_mb, wal_bytes = memory_mb(prometheus), ask(wal)
        prometheus_s, database_s = cpu_s(prometheus), cpu_s(database)
        time.sleep(WINDOW_S)
        live = [each for each in list(heard.messages) if each.topic.rpartition("/")[2] in PARTS]
        retained = [each for each in list(heard.messages) if each.retained]

        for topic, count in Counter(each.topic for each in live).items():
            say("MQTT", f"{topic}, messages a second", count / WINDOW_S)
            size = sum(len(each.payload) for each in live if each.topic == topic)
            say("MQTT", f"{topic}, kB a second", size / WINDOW_S / 1e3)
        say("MQTT", "retained messages", len(retained))
        say("MQTT", "retained kB", sum(len(each.payload) for each in retained) / 1e3)

        say("PostgreSQL", "% of a core", 100 * (cpu_s(database) - database_s) / WINDOW_S)
        say("PostgreSQL", "WAL, MB a day", float(ask(wal) - wal_bytes) / WINDOW_S * 86_400 / MB)
        backends = ask("SELECT array_agg(pid) FROM pg_stat_activity WHERE application_name = 'bmsd'")
        say("PostgreSQL", "connections", len(backends))
        say("PostgreSQL", "their private MB", sum(psutil.Process(pid).memory_full_info().uss for pid in backends) / MB)
        say("PostgreSQL", "checkpoint, kB", ask("SELECT length(document) + length(arrays) FROM checkpoints") / 1e3)
        for table, rows in {"pack_history": 30 * 8640, "cell_history": 30 * 1440}.items():
            # The first row again and again, as many times as the default retention keeps, with the real indexes.
            others = ask(
                f"SELECT json_object_agg(key, 0) FROM (SELECT * FROM {table} LIMIT 1) t, json_each(to_json(t))"
            )
            columns = ", ".join(name for name in others if name not in ("pack", "seq", "time"))
            sql.execute(
                f"INSERT INTO {table} (pack, seq, time, {columns}) SELECT 'pack-999', n, n, {columns} "
                f"FROM (SELECT * FROM {table} ORDER BY seq DESC LIMIT 1) t, generate_series(1, {rows}) n"
            )
            say("PostgreSQL", f"{table} of 30 days, MB", ask(f"SELECT pg_total_relation_size('{table}')") / MB)

        scrape = daemon.http.get("/metrics")
        say("Prometheus", "scrape, kB", len(scrape.content) / 1e3)
        say("Prometheus", "scrape in gzip, kB", scrape.num_bytes_downloaded / 1e3)
        say("Prometheus", "series", prometheus.query("avg(scrape_samples_scraped)")[0][1])
        say("Prometheus", "of them for cells", sum('cell="' in line for line in scrape.text.splitlines()))
        say("Prometheus", f"% of a core for {TARGETS} targets", 100 * (cpu_s(prometheus) - prometheus_s) / WINDOW_S)
        say("Prometheus", f"MB of memory for {TARGETS} targets", memory_mb(prometheus) - empty_mb)
        say("Prometheus", "bytes on disk for each sample", prometheus.chunk_bytes_for_each_sample())
        return live, retained


def load_the_broker(live, retained):
    """Rounds are sent as fast as they go, so the figure is processor time for one round of the whole fleet."""
    one_round = list({each.topic: each for each in live}.values())
    with Mosquitto(config="max_queued_messages 0") as broker, broker.subscribe("bmsd/+/pack") as heard:
        clients = [paho.Client(paho.CallbackAPIVersion.VERSION2) for _ in range(PACKS)]
        for client in clients:
            client.connect("127.0.0.1", broker.port, keepalive=0)

        def send(messages, packs, retain=False):
            for number, client in enumerate(clients[:packs]):
                for each in messages:
                    qos = int(each.topic.endswith("faults"))
                    client.publish(each.topic.replace("car", f"pack-{number}"), each.payload, qos, retain)
                while client.want_write():
                    client.loop_write()
                client.loop_read(4)

        before_s = cpu_s(broker)
        for count in range(1, ROUNDS + 1):
            send(one_round, PACKS)
            wait_for(lambda count=count: len(heard.messages) == count * PACKS)
        say("Mosquitto", f"% of a core for {PACKS} packs", 100 * (cpu_s(broker) - before_s) / ROUNDS)
        say("Mosquitto", f"MB of memory for {PACKS} packs", before_mb := memory_mb(broker))
        heard.clear()
        send([*retained, *one_round], ANNOUNCING_PACKS, retain=True)
        wait_for(lambda: len(heard.messages) == ANNOUNCING_PACKS)
        say("Mosquitto", f"MB more for the discovery of {ANNOUNCING_PACKS} packs", memory_mb(broker) - before_mb)


def main():
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    with tempfile.TemporaryDirectory() as folder, Mosquitto() as broker, Postgres() as database:
        bus = SimpleNamespace(url=f"socket://127.0.0.1:{free_port()}")
        tables = {
            "pack": {"series": SERIES, "parallel": 6},
            "mqtt": {"url": broker.url},
            "store": {"url": database.url},
        }
        with Daemon(Path(folder), bus, fresh=True, **tables) as daemon:
            daemon.wait_ticking()
            with subprocess.Popen([sys.executable, "-m", "bmsd", "simulate", "--config", daemon.config_file]) as pack:
                try:
                    daemon.wait_ready()
                    messages = watch_one_pack(daemon, broker, database)
                finally:
                    pack.terminate()
    load_the_broker(*messages)


if __name__ == "__main__":
    main()
