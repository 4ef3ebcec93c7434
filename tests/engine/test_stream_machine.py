"""Whatever happens to a stream, the model ends as a fresh fit to the surviving rows would."""

import time
from types import SimpleNamespace

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

from rvgal_consumer.storage.stored_rows import RowLoader
from rvgal_engine.snapshot.shares import export_shares, fold_shares
from rvgal_kernels.tuning import SETTLED_ERROR
from rvgal_schemas.records.observation import OBSERVATION
from tests.engine.streams import fresh_fit, live, record, send, settled, spec_of, stored
from tests.support.cases import gap

WINDOW = 20
WINDOWED, PLAIN = spec_of(time="t", window=WINDOW), spec_of(time="t", window=1e9)

groups, ids = st.integers(0, 11), st.integers(0, 3)
rows = st.lists(st.tuples(st.integers(0, 9), st.integers(-4, 4), st.integers(-15, 1)), min_size=1, max_size=4)
operations = st.one_of(
    *[st.tuples(st.just("UPSERT"), groups, ids, rows)] * 4,
    st.tuples(st.sampled_from(["FORGET_RECORD", "FORGET_GROUP"]), groups, ids, st.just([])),
)


class Stream(RuleBasedStateMachine):
    """`self.rows` is the oracle: a plain dict, with the window's rule written out again."""

    @initialize()
    def start(self):
        self.model, self.rows, self.changelog, self.sent = live(WINDOWED, (0, 1)), {}, [], []
        self.now, self.clock = 0, None
        self.deliver([record(group, 0, y=[group % 4], x=[group % 3 - 1], t=[0]) for group in range(8)])

    def deliver(self, records):
        partitions = [int(each["group"]) % 2 for each in records]
        outcome = send(self.model, records, partitions)
        assert {rejection.reason for rejection in outcome.rejections.values()} <= {"late"}
        for position, name, record_hash in outcome.kept:
            self.changelog.append((partitions[position], name, record_hash, OBSERVATION.encode(records[position])))
        self.changelog += [(*place, None) for place in outcome.dropped]
        self.sent += records
        for each in records:
            if each["action"] == "FORGET_GROUP":
                self.rows = {key: value for key, value in self.rows.items() if key[0] != each["group"]}
            else:
                self.rows[each["group"], each["id"]] = list(zip(*each["numbers"].values(), strict=True))
        self.expire()
        latest = {}
        for (group, _), values in self.rows.items():
            for _, _, moment in values:
                latest[group] = max(moment, latest.get(group, moment))
        if len(times := sorted(latest.values())[-3:]) == 3:
            borne_out = max(moment for moment in times if moment <= times[0] + WINDOW / 10)
            self.clock = borne_out if self.clock is None else max(self.clock, borne_out)
        self.expire()

    def expire(self):
        if self.clock is not None:
            self.rows = {key: [row for row in rows if row[2] > self.clock - WINDOW] for key, rows in self.rows.items()}

    @rule(batch=st.lists(operations, min_size=1, max_size=8), wait=st.sampled_from([0, 0, 3, 9]))
    def append_correct_or_withdraw(self, batch, wait):
        self.now += wait
        self.deliver(
            [
                record(
                    group,
                    record_id,
                    action=action,
                    y=[y for y, _, _ in rows],
                    x=[x / 2 for _, x, _ in rows],
                    t=[self.now + delay for _, _, delay in rows],
                )
                for action, group, record_id, rows in batch
            ]
        )

    @rule(back=st.integers(1, 6))
    def resend(self, back):
        self.deliver(self.sent[-back:])

    @rule(slices=st.integers(1, 12))
    def revisit_for_a_while(self, slices):
        """Stop part of the way through, so that the next rows arrive during a revisit."""
        ticks = iter(range(10**6))
        from rvgal_engine.posterior import revisits

        revisits.time = SimpleNamespace(monotonic=lambda: next(ticks))
        try:
            self.model.revisits.run(SETTLED_ERROR, deadline=slices)
        finally:
            revisits.time = time

    @rule(compacted=st.booleans())
    def restart(self, compacted):
        if compacted:
            self.changelog = [entry for entry in {entry[:3]: entry for entry in self.changelog}.values() if entry[3]]
        shares = export_shares(self.model, list(range(len(self.model.posteriors.shares))))
        self.model = live(WINDOWED, ())
        fold_shares(self.model, shares)
        loader = RowLoader({"m": self.model})
        for first in range(0, len(self.changelog), 7):
            loader.load([stored(*entry) for entry in self.changelog[first : first + 7]])
        loader.finish({0, 1})

    def teardown(self):
        if not hasattr(self, "model"):
            return
        rows = [{"g": key[0], "y": y, "x": x, "t": t} for key, values in self.rows.items() for y, x, t in values]
        found, expected = settled(self.model), fresh_fit(PLAIN, rows)
        assert (found["groups"], found["observations"]) == (len({row["g"] for row in rows}), len(rows))
        assert found["digest"] == expected["digest"]
        assert found["settled"]
        assert gap(found, expected) < 0.05
        stored_records = {entry[:3]: entry[3] for entry in self.changelog}
        assert sum(map(bool, stored_records.values())) == sum(map(bool, self.rows.values()))


TestStream = Stream.TestCase
TestStream.settings = settings(settings.default, max_examples=60, stateful_step_count=20)
