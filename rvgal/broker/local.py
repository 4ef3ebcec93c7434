"""Real Apache Kafka in KRaft mode, on loopback, as a child process."""

import socket
import subprocess
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Self

from filelock import FileLock, Timeout

from rvgal.broker.jars import class_path
from rvgal.broker.server_properties import HOST, WITH_OLD_DATA, properties_text, server_properties
from rvgal_model.errors import RvgalError

START_SECONDS = 180
STOP_SECONDS = 20

_CLUSTER_ID = "cnZnYWwtbG9jYWwtbm9kZQ"  # any 16 bytes in base64
_JAVA = (
    *("java", "-Xms64m", "-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData"),
    "-Djava.net.preferIPv4Stack=true",
    "-Dorg.slf4j.simpleLogger.showDateTime=true",
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
    "-Dorg.slf4j.simpleLogger.log.kafka.server.KafkaRaftServer=info",
    "-Dorg.slf4j.simpleLogger.log.kafka.coordinator.transaction.TransactionMarkerChannelManager=info",
)
_READY = "Kafka Server started"
# Standard input closes when this process ends, even by SIGKILL; the shell then kills the broker's own process group.
_TIED_TO_PARENT = ("/bin/sh", "-c", 'exec 3<&0; (read -r _ <&3; kill -s KILL 0) & exec "$@"', "sh")


def free_port() -> int:
    with socket.create_server((HOST, 0)) as probe:
        return int(probe.getsockname()[1])


class LocalBroker:
    """One node. It can be stopped or killed, and started again on the same port and data.

    With no `data_dir`, its data last until the `with` block ends. `properties` override the server's settings, and
    `format_arguments` go to Kafka's storage tool when the data folder is new.
    """

    def __init__(
        self,
        port: int | None = None,
        data_dir: Path | str | None = None,
        *,
        properties: Mapping[str, object] | None = None,
        format_arguments: Sequence[str] = (),
        node_id: int = 1,
        controller_ports: Mapping[int, int] | None = None,
    ) -> None:
        self._scratch = ExitStack()
        self.port = port or free_port()
        self.bootstrap_servers = f"{HOST}:{self.port}"
        self.node_id = node_id
        self.data_dir = Path(
            data_dir or self._scratch.enter_context(TemporaryDirectory(prefix="rvgal-kafka-"))
        ).absolute()
        self.log_file = self.data_dir / "broker.log"
        self._config_file = self.data_dir / "rvgal-broker.properties"
        self._logs = self.data_dir / "kafka-logs"
        self._defaults = server_properties(node_id, self.port, controller_ports or {node_id: free_port()}, self._logs)
        self._overrides = dict(properties or {})
        self._format_arguments = format_arguments
        self._lock = FileLock(self.data_dir / "rvgal-broker.lock", timeout=0, thread_local=False)
        self._process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        with self._scratch:
            self.stop()

    def start(self) -> None:
        """Return when the broker serves clients."""
        if self._process is not None:
            return
        try:
            self.launch()
            self.await_ready()
        except BaseException:
            self.kill()
            raise

    def launch(self) -> None:
        """Start the process without waiting: a node of a cluster is not ready until most of the others run."""
        java = [*_JAVA, "-cp", class_path()]
        self._claim_port()
        self._claim_data_dir()
        if not self._has_data():
            arguments = ["format", "--cluster-id", _CLUSTER_ID, "--config", str(self._config_file)]
            formatter = self._spawn([*java, "kafka.tools.StorageTool", *arguments, *self._format_arguments])
            if formatter.wait() != 0:
                raise self._failure("could not format its data folder")
            self._reap()
        self._spawn([*java, "kafka.Kafka", str(self._config_file)])

    def await_ready(self) -> None:
        deadline = time.monotonic() + START_SECONDS
        while _READY not in self.log_file.read_text(errors="replace"):
            if self._process is None or self._process.poll() is not None:
                raise self._failure("stopped while starting")
            if time.monotonic() > deadline:
                raise self._failure(f"did not start within {START_SECONDS} s")
            time.sleep(0.1)

    def wait(self) -> None:
        """Block while the broker runs. It is an error for it to end by itself."""
        if self._process is not None:
            raise self._failure(f"stopped with status {self._process.wait()}")

    def stop(self) -> None:
        """Shut down in good order, or by force if that takes too long."""
        try:
            if self._process is not None:
                self._process.terminate()
                with suppress(subprocess.TimeoutExpired):
                    self._process.wait(STOP_SECONDS)
        finally:
            self.kill()

    def kill(self) -> None:
        """End the broker as a crash would."""
        self._reap()
        self._lock.release()

    def _has_data(self) -> bool:
        return (self._logs / "meta.properties").exists()

    def _spawn(self, command: list[str]) -> subprocess.Popen[bytes]:
        with self.log_file.open("wb") as log:
            # Its own session keeps Ctrl-C from reaching the broker before its clients have finished.
            self._process = subprocess.Popen(
                [*_TIED_TO_PARENT, *command], stdin=subprocess.PIPE, stdout=log, stderr=log, start_new_session=True
            )
        return self._process

    def _reap(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.communicate()
            self._process = None

    def _claim_port(self) -> None:
        try:
            socket.create_server((HOST, self.port)).close()
        except OSError as error:
            reason = str(error.strerror).partition(" (")[0]
            raise RvgalError(f"Cannot listen on {self.bootstrap_servers}: {reason}. Choose another --port.") from None

    def _claim_data_dir(self) -> None:
        if "," in str(self.data_dir):
            raise RvgalError(f"Kafka reads the comma in {self.data_dir} as a list. Choose another --data-dir.")
        try:
            self.data_dir.mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
            properties = self._defaults | (WITH_OLD_DATA if self._has_data() else {}) | self._overrides
            self._config_file.write_text(properties_text(properties), encoding="ascii")
        except Timeout:
            raise RvgalError(f"Another broker is using {self.data_dir}. Choose another --data-dir.") from None
        except OSError as error:
            raise RvgalError(f"Cannot write to {self.data_dir}: {error.strerror}. Choose another --data-dir.") from None

    def _failure(self, what: str) -> RvgalError:
        lines = [line for line in self.log_file.read_text(errors="replace").splitlines() if not line.startswith("\t")]
        return RvgalError("\n".join([f"The local Kafka broker {what}. Its log, {self.log_file}, ends:", *lines[-5:]]))


class LocalCluster:
    """Several nodes that replicate every topic. Three keep working when one of `brokers` is lost."""

    def __init__(
        self, nodes: int = 3, data_dir: Path | None = None, *, properties: Mapping[str, object] | None = None
    ) -> None:
        with ExitStack() as held:  # held together, so that no port is drawn twice
            ports = [held.enter_context(socket.create_server((HOST, 0))).getsockname()[1] for _ in range(2 * nodes)]
        controller_ports = dict(enumerate(ports[nodes:], start=1))
        self.brokers = {
            node: LocalBroker(
                port,
                data_dir and data_dir / f"node-{node}",
                properties=properties,
                node_id=node,
                controller_ports=controller_ports,
            )
            for node, port in enumerate(ports[:nodes], start=1)
        }
        self.bootstrap_servers = ",".join(broker.bootstrap_servers for broker in self.brokers.values())

    def __enter__(self) -> Self:
        with ExitStack() as running:
            for broker in self.brokers.values():
                running.push(broker)
                running.callback(broker.kill)  # the last nodes have no quorum to shut down in good order with
                broker.launch()
            for broker in self.brokers.values():
                broker.await_ready()
            self._running = running.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._running.close()
