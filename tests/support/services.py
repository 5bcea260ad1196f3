"""Real servers on free loopback ports: `with Mosquitto() as broker`, and likewise `Postgres` and `Prometheus`.

Each has `.port`, `.url`, `.stop()`, `.kill()`, `.freeze()`, `.thaw()`, and `.start()` to come back on the same port.
"""

import contextlib
import json
import os
import pwd
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import httpx
import paho.mqtt.client as paho
import psutil

from tests.support.needs import free_port, program

DEADLINE_S = 90


def wait_for(condition, what="the condition", deadline_s=DEADLINE_S):
    """Poll until `condition()` is true, and return its value."""
    end = time.monotonic() + deadline_s
    while not (value := condition()):
        assert time.monotonic() < end, f"waited {deadline_s} s for {what}"
        time.sleep(0.05)
    return value


class Service:
    stop_signal = signal.SIGTERM
    unprivileged = False

    def __init__(self, port=None):
        self.port = port or free_port()
        self.process = None
        self.folder = None
        self._identity = {}

    def __enter__(self):
        # Not pytest's tmp_path, which a server that gives up root could not enter.
        self.folder = Path(tempfile.mkdtemp(prefix=f"bmsd-{type(self).__name__.lower()}-"))
        try:
            if self.unprivileged and os.geteuid() == 0:
                nobody = pwd.getpwnam("nobody")
                os.chown(self.folder, nobody.pw_uid, nobody.pw_gid)
                self._identity = {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
            self._command = self.prepare()
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self.folder, ignore_errors=True)

    def prepare(self):
        """Write the server's files, and return its command."""
        raise NotImplementedError

    def ready(self):
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", self.port), timeout=5):
            return True

    def log(self):
        return (self.folder / "log").read_text(errors="replace")

    def start(self):
        with (self.folder / "log").open("a") as log:
            self.process = subprocess.Popen(self._command, stdout=log, stderr=log, cwd=self.folder, **self._identity)
        wait_for(lambda: self.process.poll() is not None or self.ready(), f"{type(self).__name__} to start")
        assert self.process.poll() is None, self.log()

    def _signal_all(self, number):
        if self.process and self.process.poll() is None:
            parent = psutil.Process(self.process.pid)
            for each in [parent, *parent.children(recursive=True)]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    each.send_signal(number)

    def freeze(self):
        self._signal_all(signal.SIGSTOP)

    def thaw(self):
        self._signal_all(signal.SIGCONT)

    def kill(self):
        self._signal_all(signal.SIGKILL)
        self.process.wait()

    def stop(self):
        if self.process and self.process.poll() is None:
            self.thaw()
            self.process.send_signal(self.stop_signal)
            try:
                self.process.wait(30)
            except subprocess.TimeoutExpired:
                self.kill()


class Message(NamedTuple):
    topic: str
    payload: bytes
    retained: bool
    """Whether it came from the broker's store, as opposed to live."""

    @property
    def value(self):
        text = self.payload.decode()
        return json.loads(text) if text.startswith(("{", "[")) else text


class Subscriber:
    """Collects `.messages`, and reconnects by itself."""

    def __init__(self, broker, topic):
        self.messages = []
        self._subscribed = False
        self._port = broker.port
        client = self._client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.on_connect = lambda *_: client.subscribe(topic, qos=1)
        client.on_subscribe = lambda *_: setattr(self, "_subscribed", True)
        client.on_message = lambda _, __, got: self.messages.append(Message(got.topic, got.payload, bool(got.retain)))
        client.reconnect_delay_set(1, 1)
        if broker.login:
            client.username_pw_set(*broker.login)

    def __enter__(self):
        self._client.connect("127.0.0.1", self._port)
        self._client.loop_start()
        wait_for(lambda: self._subscribed, "the subscription")
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()

    def values(self, topic):
        """Every payload seen on `topic`, with JSON parsed."""
        return [each.value for each in list(self.messages) if each.topic == topic]

    def wait(self, topic, matches=lambda value: True):
        """The newest payload on `topic` that matches, as soon as there is one."""
        return wait_for(lambda: [each for each in self.values(topic) if matches(each)], f"a message on {topic}")[-1]

    def clear(self):
        self.messages.clear()

    def publish(self, topic, payload, retain=False):
        self._client.publish(topic, payload, qos=1, retain=retain).wait_for_publish(DEADLINE_S)


class Mosquitto(Service):
    """`login` is a (user, password) that it then demands. `config` is further lines, such as a TLS listener."""

    def __init__(self, port=None, login=None, config=""):
        super().__init__(port)
        self.login = login
        self.config = config
        self.url = f"mqtt://127.0.0.1:{self.port}"

    def prepare(self):
        # As root it would otherwise change to a user who cannot read the test's files.
        lines = ["user root"] if os.geteuid() == 0 else []
        lines += [f"listener {self.port} 127.0.0.1", f"allow_anonymous {'false' if self.login else 'true'}"]
        if self.login:
            passwords = self.folder / "passwords"
            subprocess.run([program("mosquitto_passwd"), "-c", "-b", passwords, *self.login], check=True)
            lines.append(f"password_file {passwords}")
        (self.folder / "mosquitto.conf").write_text("\n".join([*lines, self.config, ""]))
        return [program("mosquitto"), "-c", "mosquitto.conf"]

    def subscribe(self, topic="#"):
        return Subscriber(self, topic)


class Postgres(Service):
    stop_signal = signal.SIGINT  # the fast shutdown, which does not wait for clients
    unprivileged = True

    def __init__(self, port=None):
        super().__init__(port)
        self.url = f"postgresql+psycopg://bmsd@127.0.0.1:{self.port}/postgres"

    @staticmethod
    def _program(name):
        return program(name, *sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True))

    def prepare(self):
        options = ["--username=bmsd", "--auth=trust", "--no-sync", "--encoding=UTF8", "--locale=C", "data"]
        made = subprocess.run(
            [self._program("initdb"), *options], cwd=self.folder, capture_output=True, text=True, **self._identity
        )
        assert made.returncode == 0, made.stderr
        settings = ["listen_addresses=127.0.0.1", "unix_socket_directories=", "fsync=off", "shared_buffers=16MB"]
        return [self._program("postgres"), "-D", "data", "-p", str(self.port), *(f"--{each}" for each in settings)]

    def ready(self):
        asked = [
            self._program("pg_isready"),
            "-q",
            "-h",
            "127.0.0.1",
            "-p",
            str(self.port),
            "-U",
            "bmsd",
            "-d",
            "postgres",
        ]
        return subprocess.run(asked).returncode == 0


class Prometheus(Service):
    """Scrapes `/metrics` on each of the loopback `ports` every second, as the job `bmsd`."""

    def __init__(self, ports, rule_files=(), token=None):
        super().__init__()
        self.url = f"http://127.0.0.1:{self.port}"
        self._http = httpx.Client(
            base_url=self.url, timeout=DEADLINE_S, trust_env=False, headers={"Connection": "close"}
        )
        job = {"job_name": "bmsd", "static_configs": [{"targets": [f"127.0.0.1:{port}" for port in ports]}]}
        self.config = {
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": [str(each) for each in rule_files],
            "scrape_configs": [job | ({"authorization": {"credentials": token}} if token else {})],
        }

    def prepare(self):
        (self.folder / "prometheus.yml").write_text(json.dumps(self.config))
        return [
            program("prometheus"),
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=data",
            f"--web.listen-address=127.0.0.1:{self.port}",
        ]

    def ready(self):
        with contextlib.suppress(httpx.TransportError):
            return self._http.get("/-/ready").is_success

    def api(self, path, **params):
        reply = self._http.get(f"/api/v1/{path}", params=params)
        assert reply.is_success, f"{params}: {reply.text}"
        return reply.json()["data"]

    def query(self, expression):
        """The instant vector, as a list of (labels, value)."""
        return [(each["metric"], float(each["value"][1])) for each in self.api("query", query=expression)["result"]]
