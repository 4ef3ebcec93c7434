"""Every running model, kept in memory by a thread that follows the state topics."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext
from threading import Event, Lock, Thread
from typing import Self

import structlog
from confluent_kafka import KafkaException, Message

from rvgal.serve.ends import Ends, EndWatch
from rvgal.serve.errors import Unavailable, log_fault
from rvgal.serve.replica import Replica
from rvgal.serve.snapshot import Snapshot
from rvgal_consumer.ops.health import Health
from rvgal_consumer.storage.state_log import Checkpoints, LogReader
from rvgal_engine.posterior.layout import require_device
from rvgal_model.errors import RvgalError
from rvgal_schemas.kafka.client import KafkaSettings
from rvgal_schemas.kafka.client_errors import describe_error
from rvgal_schemas.kafka.reconnecting import Lookout
from rvgal_schemas.records.keys import ModelKey, parse_key

log = structlog.get_logger("rvgal.serve")

WAIT_SECONDS, RETRY_SECONDS, BUSY_SECONDS, STOP_SECONDS = 0.05, 2.0, 10.0, 5.0
SUSPICIOUS_SECONDS = 3.0


class Feed:
    """A reader of the groups topic, from its start, and the models that have been given all that it has read."""

    def __init__(self, reader: LogReader, names: set[str]) -> None:
        self.reader, self.names = reader, names
        self.opened_at, self.loaded = time.monotonic(), False
        self.goal: Ends | None = None  # the first that were asked for after it was opened


class Mirror:
    """Use it in a `with` block, which refuses to start unless Kafka has the topics, and from then on outlives it."""

    def __init__(self, kafka: KafkaSettings, device: str = "auto") -> None:
        self.kafka, self.device, self.health = kafka, require_device(device), Health()
        self._snapshot: Snapshot | None = None
        self._current_at = time.monotonic()
        self._replicas: dict[str, Replica] = {}
        self._ready: set[str] = set()  # the replicas that answer, which change only under the lock
        self._failed: dict[str, tuple[bytes | None, str]] = {}  # each model's stored file, and its problem
        self._feeds: list[Feed] = []
        self._lock, self._stopping = Lock(), Event()
        self._lookout = Lookout(kafka)

    def __enter__(self) -> Self:
        self._thread = Thread(target=self._run, args=(EndWatch(self.kafka),), daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._thread.join(STOP_SECONDS)

    @property
    def stale_seconds(self) -> float:
        """Answers hold everything that workers had committed this long ago."""
        return time.monotonic() - self._current_at

    @property
    def snapshot(self) -> Snapshot:
        if self._snapshot is None:
            raise Unavailable("The published posteriors are still being read. Try again.")
        return self._snapshot

    def state_of(self, name: str) -> str:
        return "ready" if name in self._ready else "failed" if name in self._failed else "loading"

    def version_of(self, name: str) -> int | None:
        replica = self._replicas.get(name)
        return replica.version if replica else None

    @contextmanager
    def model(self, name: str) -> Iterator[Replica]:
        """The model holds still until the block ends."""
        self.snapshot.spec(name)
        if not self._lock.acquire(timeout=BUSY_SECONDS):
            raise Unavailable("The server is busy. Try again, or run more servers.")
        try:
            if name in self._failed:
                raise Unavailable(f"The stored state of {name!r} cannot be read. {self._failed[name][1]}")
            if name not in self._ready:
                raise Unavailable(f"The kept rows of {name!r} are still being read. Try again.")
            if not self._replicas[name].is_whole:
                raise Unavailable(f"Workers are rebuilding {name!r} for a changed model file. Try again.")
            self._replicas[name].consulted.clear()
            yield self._replicas[name]
        finally:
            self._lock.release()

    def _run(self, watch: EndWatch | None) -> None:
        """After a failure, what has been read goes on answering, ever staler, until it can all be read afresh."""
        while not self._stopping.is_set():
            try:
                self._follow(watch or EndWatch(self.kafka))
            except (KafkaException, RvgalError) as error:
                cause = describe_error(error) if isinstance(error, KafkaException) else str(error)
                log.warning("cannot follow the state topics; answers grow stale", cause=cause)
            except Exception as error:
                log_fault(error)
            watch = None
            self.health.beat()
            self._stopping.wait(RETRY_SECONDS)

    def _follow(self, watch: EndWatch) -> None:
        with ExitStack() as stack:
            stack.callback(watch.close)
            stack.callback(self._close_feeds)
            checkpoints = stack.enter_context(closing(Checkpoints(self.kafka)))
            while not (watch.waiting and checkpoints.has_passed(watch.waiting[0].posteriors)):
                if self._ended(watch, checkpoints):
                    return
                checkpoints.follow(WAIT_SECONDS)
            for name in {*self._replicas, *self._failed}:
                self._remove(name)
            position, records = -1, False
            while not self._ended(watch, checkpoints):
                # 1. Read both topics, and hold back what has come until it is known to be from the same ones.
                checkpoints.follow(0 if records else WAIT_SECONDS)
                batches = {feed: feed.reader.poll(0) for feed in self._feeds}
                records, news = any(batches.values()), position != checkpoints.positions[0]
                while (news or records) and not watch.vouches():
                    if self._ended(watch, checkpoints):
                        return
                    self._stopping.wait(WAIT_SECONDS)
                # 2. Take in the posteriors, and start reading the rows of any model that is new or rebuilt.
                if news:
                    position = checkpoints.positions[0]
                    self._take(Snapshot(self.kafka, checkpoints), watch.partitions)
                # 3. Take in the rows.
                for feed, messages in batches.items():
                    self._add(feed, messages)
                # 4. See how fresh that makes the answers.
                for feed in self._feeds:
                    self._finish_loading(feed, watch, checkpoints)
                while watch.waiting and self._has_passed(watch.waiting[0], checkpoints):
                    self._current_at = watch.waiting.popleft().asked_at
                    self.health.ready |= all(feed.loaded for feed in self._feeds)
                self._merge_feeds()

    def _ended(self, watch: EndWatch, checkpoints: Checkpoints) -> bool:
        self.health.beat()
        if self.stale_seconds > SUSPICIOUS_SECONDS:
            self._lookout.suspect()
        if self._lookout.finds_cut_off([watch.admin, checkpoints.consumer, *(f.reader.consumer for f in self._feeds)]):
            raise RvgalError("A Kafka client did not reconnect after an outage. New ones will read the topics afresh.")
        if watch.replaced:
            log.warning("the state topics were deleted and created again; reading them afresh")
        return watch.replaced or self._stopping.is_set()

    def _take(self, snapshot: Snapshot, partitions: range) -> None:
        names, new = snapshot.names(), set()
        for name in {*self._replicas, *self._failed} - {*names}:
            self._remove(name)
            log.info("model removed", model=name)
        self._snapshot = snapshot
        for name in names:
            if name in self._failed and self._failed[name][0] is snapshot.latest[ModelKey(name)]:
                continue  # until a worker announces it again
            with self._contained(name):
                if name not in self._replicas or self._replicas[name].outlived_by(snapshot):
                    self._remove(name)
                    self._replicas[name] = Replica(snapshot.spec(name), self.device)
                    new.add(name)
                    log.info("loading", model=name)
        if new:
            self._feeds.append(Feed(LogReader(self.kafka, self.kafka.topics.groups, partitions), new))

    def _add(self, feed: Feed, messages: list[Message]) -> None:
        own: dict[str | None, list[Message]] = defaultdict(list)
        if len(feed.names) == 1:  # it passes over other models' records by itself
            own[min(feed.names)] = messages
        else:
            for message in messages:
                own[getattr(parse_key(message.key()), "model", None)].append(message)
        for name in sorted(feed.names):
            with self._contained(name), self._lock if name in self._ready else nullcontext():
                if own[name]:
                    self._replicas[name].add_records(own[name])
                if feed.loaded:
                    self._replicas[name].advance(self.snapshot)

    def _finish_loading(self, feed: Feed, watch: EndWatch, checkpoints: Checkpoints) -> None:
        feed.goal = feed.goal or next((ends for ends in watch.waiting.copy() if ends.asked_at > feed.opened_at), None)
        if feed.loaded or not (ends := feed.goal):
            return
        if checkpoints.has_passed(ends.posteriors) and feed.reader.has_passed(ends.groups):
            for name in sorted(feed.names):
                with self._contained(name):
                    self._replicas[name].advance(self.snapshot)
                    self._ready.add(name)
                    log.info("loaded", model=name, seconds=round(time.monotonic() - feed.opened_at, 2))
            feed.loaded = True

    def _has_passed(self, ends: Ends, checkpoints: Checkpoints) -> bool:
        """A model that is still loading gives no answers, so it does not make the others' stale."""
        feeds = (feed for feed in self._feeds if feed.loaded)
        return checkpoints.has_passed(ends.posteriors) and all(feed.reader.has_passed(ends.groups) for feed in feeds)

    def _merge_feeds(self) -> None:
        """Once two readers stand at the same place, one can serve the models of both."""
        kept: list[Feed] = []
        for feed in self._feeds:
            twins = (each for each in kept if each.loaded and each.reader.positions == feed.reader.positions)
            if twin := feed.loaded and next(twins, None):
                twin.names |= feed.names
            if twin or not feed.names:
                feed.reader.close()
            else:
                kept.append(feed)
        self._feeds = kept

    def _close_feeds(self) -> None:
        while self._feeds:
            self._feeds.pop().reader.close()

    def _remove(self, name: str) -> None:
        with self._lock:
            self._ready.discard(name)
            self._replicas.pop(name, None)
            self._failed.pop(name, None)
        for feed in self._feeds:
            feed.names.discard(name)

    @contextmanager
    def _contained(self, name: str) -> Iterator[None]:
        """One model's unreadable state does not stop the others. The reason can name a group, so it is not logged."""
        try:
            yield
        except Exception as error:
            if not isinstance(error, RvgalError):
                log_fault(error)
            self._remove(name)
            reason = str(error) if isinstance(error, RvgalError) else "The server's log says more."
            self._failed[name] = self.snapshot.latest[ModelKey(name)], reason
            log.error("a model's stored state cannot be read; ask for its effects to see why", model=name)
