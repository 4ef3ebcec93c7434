"""From the messages of a model's input topic to observations, on their way to their groups' home partitions."""

from collections.abc import Mapping, Sequence

import numpy as np

from rvgal_consumer.ingest.field_values import FieldValues
from rvgal_consumer.ingest.fields import Extracted, Fields, TooLarge
from rvgal_consumer.ingest.inputs import Fetched
from rvgal_consumer.ingest.routing import empty_move, homes_of, send_home
from rvgal_consumer.ingest.work import Work
from rvgal_engine.rows.batch import Rejection, group_name, hash_all, split_name
from rvgal_model.columns import Columns, Ints
from rvgal_model.spec import ModelSpec
from rvgal_schemas.kafka.client import KafkaSettings
from rvgal_schemas.kafka.registry import RegistryBusy
from rvgal_schemas.records.columns import spans, texts
from rvgal_schemas.records.encoding import encode_all
from rvgal_schemas.records.moves import InputMessage
from rvgal_tables.rows import join

RECORD_ROWS, RECORD_BYTES = 1_000, 250_000


class TopicRows:
    def __init__(self, spec: ModelSpec, kafka: KafkaSettings) -> None:
        assert spec.input
        self._spec, self._topic, self._values = spec, spec.input.topic, FieldValues(spec, spec.input)
        numbers, labels = ([*map(spec.input.path, names)] for names in (self._values.numbers, self._values.labels))
        self._fields = Fields(spec.input, numbers + labels, labels, kafka)

    def send(
        self, fetched: Fetched, runs: Mapping[int, str], forgotten: set[int], work: Work, replayed: bool = False
    ) -> dict[int, int]:
        """A message is taken whole or rejected whole. Returns the offset at which each delayed partition must wait."""
        name, origins = self._spec.name, fetched.origins
        found = self._fields.extract(fetched)
        rows, places, rejections = self._read_rows(found)
        delayed, due = dict[int, int](), np.ones(len(fetched), bool)
        for place, outage in found.waiting.items():
            if replayed:  # it has no place in its own partition to wait at
                rejections[place] = Rejection("unreadable", f"{outage} Then replay it again.")
            elif (partition := int(origins["partition"][place])) not in delayed:
                delayed[partition] = int(origins["offset"][place])
                due &= (origins["partition"] != partition) | (origins["offset"] < delayed[partition])
                work.delay_cause = work.delay_cause if isinstance(outage, RegistryBusy) else str(outage)
        work.skipped[name, "filtered"] += int(due[found.filtered].sum())
        for place in sorted(rejections):
            partition, offset, time = origins[place].tolist()
            if due[place]:
                source = InputMessage(name, partition, offset, time, runs[partition])
                work.reject_message(fetched.messages[place], name, rejections[place], source)
            due[place] = False
        if due[places].any():
            chosen = np.flatnonzero(due[places])
            self._send_rows(
                rows, chosen[places[chosen].argsort(kind="stable")], places, fetched, runs, forgotten, work, replayed
            )
        return delayed

    def preview(self, fetched: Fetched) -> tuple[int, list[Rejection]]:
        """How many rows these messages would give, and why the others would be rejected."""
        found = self._fields.extract(fetched)
        for outage in found.waiting.values():
            raise outage
        _, places, rejections = self._read_rows(found)
        return int((~np.isin(places, list(rejections))).sum()), [rejections[place] for place in sorted(rejections)]

    def _read_rows(self, found: Extracted) -> tuple[Columns, Ints, dict[int, Rejection]]:
        """All rows, each one's message, and the messages that cannot be used."""
        rejections = {
            place: Rejection("too_large" if isinstance(error, TooLarge) else "unreadable", str(error))
            for place, error in found.unreadable.items()
        }
        pieces = []
        for block in found.blocks:
            columns, problems = self._values.read(block)
            for row, problem in self._spec.design.code(columns).problems.items():
                problems.setdefault(row, f"{self._values.subject(problem.column)}: {problem.message}")
            for row, message in sorted(problems.items()):
                place = int(block.places[row])
                first, last = block.places.searchsorted([place, place + 1])
                where = f"Row {row - first + 1}: " if last - first > 1 else ""
                rejections.setdefault(place, Rejection("invalid_value", where + message))
            pieces.append(columns)
        return (
            join(pieces),
            np.concatenate([np.empty(0, np.int64), *(block.places for block in found.blocks)]),
            rejections,
        )

    def _send_rows(
        self,
        rows: Columns,
        chosen: Ints,
        places: Ints,
        fetched: Fetched,
        runs: Mapping[int, str],
        forgotten: set[int],
        work: Work,
        replayed: bool,
    ) -> None:
        """`chosen` are the rows to send, in the order of their messages."""
        spec, design = self._spec, self._spec.design
        groups = design.group_labels(rows)
        names, member = _distinct(list(map(group_name, rows.labels[spec.by], groups)) if spec.by else groups)
        if forgotten:
            gone = np.fromiter(map(forgotten.__contains__, hash_all(names).tolist()), bool)[member[chosen]]
            work.skipped[spec.name, "forgotten"] += int(gone.sum())
            if not len(chosen := chosen[~gone]):
                return
        # A row with an id is a record. Others join their group's, except in a replay, which may be sent twice.
        rows_each = np.bincount(places[chosen])
        within = spans(0 * rows_each, rows_each)  # each row's place in its message
        opens = np.ones(len(chosen), bool)
        if not spec.row_id:
            order = member[chosen].astype(np.min_scalar_type(len(names))).argsort(kind="stable")  # by radix, if short
            chosen, within = chosen[order], within[order]
            opens[1:] = (np.diff(member[chosen]) != 0) | (replayed & (np.diff(places[chosen]) != 0))
            rank = np.arange(len(chosen)) - np.flatnonzero(opens)[opens.cumsum() - 1]
            opens |= rank % self._rows_a_record(rows) == 0
        first, origins = np.flatnonzero(opens), fetched.origins.take(places[chosen])
        if spec.row_id:
            ids = texts(rows.labels[spec.row_id])[chosen].tolist()
        else:
            tag = "replay" if replayed else work.deployment.topics[self._topic].id[:8]
            starts = zip(origins[first].tolist(), within[first].tolist(), strict=True)
            ids = [f"{tag}:{partition}:{offset}:{time}:{row}" for (partition, offset, time), row in starts]
        numbers = {name: rows.numbers[name][chosen] for name in design.numeric_columns}
        labels = {name: texts(rows.labels[name])[chosen].tolist() for name in design.label_columns}
        owners, count = member[chosen[first]], np.diff(first, append=len(chosen))
        by, group = (texts(part)[owners].tolist() for part in zip(*map(split_name, names), strict=True))
        values = encode_all(spec.name, by, group, ids, count, Columns(len(chosen), numbers, labels))
        partition = int(origins["partition"][0])
        last = int(origins["offset"][origins["partition"] == partition].max())
        like = empty_move(spec.name, self._topic, runs[partition], partition, last)
        homes = homes_of(spec, names, work.deployment.partition_count)[owners]
        send_home(like, texts(values), homes, count, origins, work)

    def _rows_a_record(self, rows: Columns) -> int:
        design = self._spec.design
        widest = sum(2 + 4 * max(map(len, set(rows.labels[name]))) for name in design.label_columns)
        return max(1, min(RECORD_ROWS, RECORD_BYTES // (widest + 8 * len(design.numeric_columns))))


def _distinct(names: Sequence[str]) -> tuple[list[str], Ints]:
    places = {name: place for place, name in enumerate(dict.fromkeys(names))}
    return list(places), np.fromiter(map(places.__getitem__, names), np.int64, len(names))
