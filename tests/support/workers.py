"""Real workers on real Kafka: as threads, or as processes that can be killed."""

import json
import multiprocessing
import os
import signal
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from threading import Thread

from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, AlterConfigOpType, ConfigEntry, ConfigResource, ResourceType

import rvgal
from rvgal.live import read_posterior
from rvgal.naming import NotPublished
from rvgal_consumer.ingest.inputs import Phase
from rvgal_consumer.options import WorkerOptions
from rvgal_consumer.worker import Worker
from rvgal_schemas.kafka.log_reader import read_to_end
from rvgal_schemas.records.keys import RowsKey, parse_key
from rvgal_schemas.records.observation import OBSERVATION
from rvgal_schemas.records.partitioning import observation_key
from tests.faults import traps
from tests.support.cases import gap
from tests.support.tools import environment, wait_until

PATIENCE = 120
SETTLED_GAP = 0.05

# Each process is a fork of one that has imported torch already.
FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(["rvgal_consumer.worker", "rvgal.cli.worker", __name__])


def with_properties(kafka, properties):
    return replace(kafka, properties={**kafka.properties, **properties})


def impatient(kafka, milliseconds=2000):
    """Settings under which Kafka soon gives up on a worker and its transaction."""
    timeouts = {"session.timeout.ms": milliseconds, "transaction.timeout.ms": milliseconds}
    return with_properties(kafka, timeouts | {"heartbeat.interval.ms": 100})


class WorkerThread:
    """Runs until the `with` block ends, which raises the worker's error if it had one."""

    def __init__(self, kafka, *specs, **options):
        kafka = with_properties(kafka, {"heartbeat.interval.ms": 100})
        options = WorkerOptions(**{"device": "cpu", "commit_interval": 0.05} | options)
        self.worker, self._ended = Worker({spec.name: spec for spec in specs}, kafka, options), Future()

    def __enter__(self):
        Thread(target=self._run, daemon=True).start()
        return self

    def __exit__(self, *_):
        self.worker.stop()
        self.wait()

    def _run(self):
        try:
            self._ended.set_result(self.worker.run())
        except BaseException as error:
            self._ended.set_exception(error)

    def wait(self):
        self._ended.result(PATIENCE)

    @property
    def partitions(self):
        if self._ended.done():
            self.wait()
        return self.worker.inputs.having(Phase.RUNNING) if self.worker.health.ready else set()

    def metric(self, name, **labels):
        return self.worker.metrics.registry.get_sample_value(f"rvgal_{name}", labels)


def run_until_idle(kafka, *specs, **options):
    with WorkerThread(kafka, *specs, exit_when_idle=True, **options) as thread:
        thread.wait()
    return thread


def await_sharing(threads):
    total = threads[0].worker.deployment.partition_count

    def shared():
        held = [len(thread.partitions) for thread in threads]
        return sum(held) == total and max(held) - min(held) <= 1

    wait_until(shared, "the workers share the partitions", PATIENCE)


@contextmanager
def sharing(count, kafka, *specs, **options):
    """Workers that each hold their share of the partitions."""
    with ExitStack() as stack:
        threads = [stack.enter_context(WorkerThread(kafka, *specs, **options)) for _ in range(count)]
        for thread in threads:
            stack.callback(thread.worker.stop)  # all at once, so that none takes over in vain
        await_sharing(threads)
        yield threads


class WorkerProcess:
    """`rvgal worker`, with its log in a file. `prepare` is called in the new process first."""

    def __init__(self, kafka, model_file, log_file, *arguments, prepare=None):
        self.log_file = log_file
        log_file.touch()
        arguments = ["worker", "--model", model_file, "--device", "cpu", "--commit-interval", 0.05, *arguments]
        self._process = FORKS.Process(
            target=_run_command, args=(list(map(str, arguments)), environment(kafka), log_file, prepare), daemon=True
        )
        self._process.start()
        self.pid = self._process.pid

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.signal(signal.SIGKILL)
        self.wait()

    @property
    def status(self):
        return self._process.exitcode

    def signal(self, number):
        if self.status is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def wait(self):
        self._process.join(PATIENCE)
        assert self.status is not None, f"The worker did not end:\n{self.log_file.read_text()[-3000:]}"
        return self.status

    def log(self, event=None):
        """Every line must be JSON."""
        lines = map(json.loads, self.log_file.read_text().split("\n")[:-1])
        return [line for line in lines if event in (None, line["event"])]


def run_until_killed(kafka, model_file, log_file):
    """A worker that takes one record a commit, and gets SIGKILL in the middle of its twentieth."""
    prepare = partial(traps.die_in_commit, 20)
    with WorkerProcess(impatient(kafka), model_file, log_file, "--batch-records", 1, prepare=prepare) as worker:
        assert worker.wait() == -signal.SIGKILL


def _run_command(arguments, variables, log_file, prepare):
    from rvgal.cli import main

    os.environ.clear()
    os.environ.update(variables)
    with log_file.open("ab") as log:
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)
    if prepare:
        prepare()
    main(arguments)


def send_records(kafka, spec, records):
    """Observations go under their usual key. A pair is a raw key and value."""
    producer, failures = Producer(kafka.producer_config({"compression.type": "lz4"})), []
    for record in records:
        if isinstance(record, dict):
            record = observation_key(spec, record["by"], record["group"]), OBSERVATION.encode(record)
        key, value = record
        producer.produce(kafka.topics.observations, value, key, on_delivery=lambda error, _: failures.append(error))
    assert producer.flush(PATIENCE) == 0
    assert not any(failures), failures


def published(kafka, name="m", by=""):
    """The posterior as `show --json` prints it, or None."""
    try:
        return read_posterior(name, by=by, kafka=kafka).to_dict()
    except NotPublished:
        return None


def kept_records(kafka):
    """The messages of the groups topic that hold rows, or withdraw them."""
    return [each for each in read_to_end(kafka, kafka.topics.groups) if isinstance(parse_key(each.key()), RowsKey)]


def await_fit(kafka, spec, rows, by=""):
    """Wait for the settled posterior of exactly these rows, and hold it against a fit with no broker."""
    wanted = rvgal.Model(spec, device="cpu").update(rows).summary(by=by).to_dict()

    def arrived():
        found = published(kafka, spec.name, by)
        return found and found["digest"] == wanted["digest"] and found["settled"] and found

    found = wait_until(arrived, f"the posterior of {wanted['observations']} rows has settled", PATIENCE)
    assert (found["groups"], found["observations"]) == (wanted["groups"], wanted["observations"])
    assert gap(found, wanted) < SETTLED_GAP, (found, wanted)
    return found


def configure_topic(kafka, topic, settings):
    admin, operation = AdminClient(kafka.admin_config()), AlterConfigOpType.SET
    entries = [ConfigEntry(name, str(value), incremental_operation=operation) for name, value in settings.items()]
    resource = ConfigResource(ResourceType.TOPIC, topic, incremental_configs=entries)
    admin.incremental_alter_configs([resource])[resource].result()

    def applied():
        found = admin.describe_configs([resource])[resource].result()
        return all(found[name].value == str(value) for name, value in settings.items())

    wait_until(applied, "the broker has the topic's settings")


def write_state(kafka, topic, key, value, partition=0):
    """Write where only workers should."""
    producer = Producer(kafka.producer_config())
    producer.produce(topic, value, key, partition)
    assert producer.flush(PATIENCE) == 0
