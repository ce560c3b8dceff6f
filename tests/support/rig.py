"""A deployment as real processes on loopback, for benchmarks/services/network.py and tests/service."""

import asyncio
import contextlib
import json
import shutil
import socket
import ssl
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
from pathlib import Path

import nats
import psutil
import yaml
from prometheus_client.parser import text_string_to_metric_families

from larzeh.network.simulator import COUNTS_PER_M_S2
from larzeh.service.deploy.layout import write_deployment
from larzeh.service.deploy.plan import ROUTE_PORT_OFFSET, Deployment
from larzeh.tables.writing import write_csv

NATS_SERVER = shutil.which("nats-server", path=Path(sys.executable).parent) or shutil.which("nats-server")
PATIENCE_S = 120
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def _is_free(port):
    with contextlib.suppress(OSError, OverflowError), socket.create_server(("127.0.0.1", port)):
        return True
    return False


def wait_until(condition, what, seconds=PATIENCE_S):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s for {what}")
        time.sleep(0.1)
    return value


def fetch(url, body=None, headers=None):
    """The status and the body, whatever the status."""
    try:
        with _DIRECT.open(urllib.request.Request(url, body, headers or {}), timeout=60) as reply:
            return reply.status, reply.read()
    except urllib.error.HTTPError as error:
        return error.code, error.read()


def write_simulated_stations(stations, path):
    rows = [(s.code, s.latitude, s.longitude, COUNTS_PER_M_S2, "m/s2") for s in stations]
    write_csv(path, ("station", "latitude", "longitude", "gain", "unit"), rows)
    return path


class Process:
    """Its output goes through a pipe to `lines`, so that it can be read when the process's disk is full."""

    def __init__(self, command, folder=None):
        """With no folder, `command` is running already."""
        pipe = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        self.lines = []
        self.popen = subprocess.Popen(command, cwd=folder, **pipe) if folder else command
        self._reader = threading.Thread(target=lambda: self.lines.extend(self.popen.stdout), daemon=True)
        self._reader.start()

    def said(self, text):
        return [line for line in list(self.lines) if text in line]

    def wait_for(self, text, times=1):
        def found():
            alive = self._reader.is_alive()
            lines = self.said(text)
            if len(lines) < times and not alive:
                raise RuntimeError(f"{self.popen.args} ended:\n{''.join(self.lines)}")
            return lines[times - 1 :]

        return wait_until(found, f"{text!r} from {self.popen.args}")[0]

    def get(self, path):
        return fetch(f"http://127.0.0.1:{json.loads(self.wait_for('monitor listening'))['port']}{path}")

    def metric(self, name, **labels):
        families = text_string_to_metric_families(self.get("/metrics")[1].decode())
        samples = (sample for family in families for sample in family.samples if sample.name == name)
        return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())

    def problems(self):
        return json.loads(self.get("/health")[1])["problems"]

    def cpu_s(self):
        return sum(psutil.Process(self.popen.pid).cpu_times()[:2])

    def memory_mb(self):
        return psutil.Process(self.popen.pid).memory_info().rss / 1e6

    def freeze(self):
        """It stops answering, and its connections stay open."""
        psutil.Process(self.popen.pid).suspend()

    def thaw(self):
        psutil.Process(self.popen.pid).resume()

    def kill(self):
        self.popen.kill()
        return self._end()

    def stop(self):
        self.popen.terminate()
        return self._end()

    def _end(self):
        status = self.popen.wait(PATIENCE_S)
        self._reader.join(10)
        return status


class Rig:
    """Processes by name, and an event loop on a thread for clients and servers that run in this process."""

    def __init__(self, folder):
        self.folder, self.port = Path(folder), free_port()
        self.processes = {}
        self.fork = None
        """What starts Larzeh's processes, if they are not to be new interpreters."""
        self.loop = asyncio.new_event_loop()
        self._clients = []
        self._thread = threading.Thread(target=self.loop.run_forever, daemon=True)
        self._thread.start()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for client in self._clients:
            self.run(self._close(client))
        for process in self.processes.values():
            process.kill()
        self.run(self._end_tasks())
        self.loop.call_soon_threadsafe(self.loop.stop)
        self._thread.join()

    def __getitem__(self, name):
        return self.processes[name]

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop).result(PATIENCE_S)

    def deploy(self, stations, **options):
        """As `larzeh deploy` writes it, but with free ports for the monitors and without the web views."""
        servers = options.get("bus_servers", 1)
        offsets = [step + offset for step in range(servers) for offset in (0, ROUTE_PORT_OFFSET)]
        while servers > 1 and not all(_is_free(self.port + offset) for offset in offsets):
            self.port = free_port()
        plan = Deployment(stations, port=self.port, monitor_port=0, web_port=0, **options)
        for part in write_deployment(plan, self.folder / "deployment"):
            if part.role == "centre":
                self.edit(part.name, web=None)

    def path(self, name, *inside):
        return self.folder.joinpath("deployment", name, *inside)

    def edit(self, name, **changes):
        """Change a config. A mapping is merged into the one that is there, and None removes a key."""
        (path,) = self.path(name).glob("*.yaml")
        config = yaml.safe_load(path.read_text())
        for key, value in changes.items():
            config[key] = config.get(key, {}) | value if isinstance(value, dict) else value
        path.write_text(yaml.safe_dump({key: value for key, value in config.items() if value is not None}))

    def larzeh(self, name, *arguments):
        words = [*map(str, arguments)]
        whole = [sys.executable, "-m", "larzeh", *words]
        self.processes[name] = Process(self.fork(words)) if self.fork else Process(whole, Path.cwd())
        return self[name]

    def start(self, *names, wait=True):
        for name in names:
            if name.startswith("nats"):
                self.processes[name] = Process([NATS_SERVER, "-c", "nats.conf"], self.path(name))
                self[name].wait_for("Server is ready")
            else:
                (config,) = self.path(name).glob("*.yaml")
                self.larzeh(name, config.stem, config)
        for name in names if wait else ():
            self[name].wait_for("Server is ready" if name.startswith("nats") else "bus connected")

    def server_of(self, name):
        """The process of the cluster's server that a part is connected to."""
        port = int(json.loads(self[name].said("bus connected")[-1])["server"].rpartition(":")[2])
        return self[f"nats-{port - self.port + 1}"]

    def connect(self, name, port=None, **options):
        """A NATS client with that part's credential."""
        tls = ssl.create_default_context(cafile=self.path(name, "ca.pem"))
        tls.load_cert_chain(self.path(name, "certificate.pem"), self.path(name, "key.pem"))
        usual = {"tls": tls, "inbox_prefix": f"_INBOX.{name}", "error_cb": _ignore, "connect_timeout": 30}
        usual |= {"reconnect_time_wait": 0.05, "max_reconnect_attempts": -1}
        self._clients.append(
            self.run(nats.connect(f"nats://127.0.0.1:{port or self.port}", **usual | options))
        )
        return self._clients[-1]

    def listen(self, subject="larzeh.alerts", name="subscriber", port=None):
        """A list that fills with each message's time of arrival and its JSON."""
        heard, client = [], self.connect(name, port)

        async def take(message):
            heard.append((time.time_ns(), json.loads(message.data)))

        self.run(client.subscribe(subject, cb=take))
        self.run(client.flush(PATIENCE_S))
        return heard

    @staticmethod
    async def _close(client):
        await asyncio.wait([asyncio.create_task(client.close())], timeout=2)

    @staticmethod
    async def _end_tasks():
        if tasks := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks, timeout=2)


async def _ignore(error):
    pass
