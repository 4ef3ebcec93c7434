"""Many observations, held by column."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rvgal_model.columns import Ints
from rvgal_schemas.records.observation import Observation

Texts = NDArray[np.object_]

ACTIONS = ("UPSERT", "FORGET_RECORD", "FORGET_GROUP")
UPSERT, FORGET_RECORD, FORGET_GROUP = range(3)
ABSENT = -1


def spans(start: Ints, count: Ints, step: int = 1) -> Ints:
    """The ranges of `count[i]` places from `start[i]`, end to end."""
    shifts: Ints = np.repeat(start - step * (count.cumsum() - count), count)
    return shifts + np.arange(0, step * len(shifts), step)


def texts(values: Sequence[Any]) -> Texts:
    return np.fromiter(values, object, len(values))


class Ragged(NamedTuple):
    """One column of N records: record i has `values[start[i] : start[i] + count[i]]`, or `count[i]` is ABSENT."""

    start: Ints
    count: Ints  # type: ignore[assignment]
    values: NDArray[Any]

    def gather(self, records: Ints) -> NDArray[Any]:
        start, count = self.start[records], self.count[records]
        if len(start) and (start[1:] == (start + count)[:-1]).all():
            return self.values[start[0] : start[-1] + count[-1]]
        return self.values[spans(start, count)]


@dataclass(frozen=True)
class Observations:
    """N records. `numbers` and `labels` hold the columns that the reader asked for, and no others."""

    model: Texts
    by: Texts
    group: Texts
    id: Texts
    action: Ints  # places in ACTIONS
    numbers: Mapping[str, Ragged]
    labels: Mapping[str, Ragged]

    def __len__(self) -> int:
        return len(self.action)

    def take(self, records: Ints) -> "Observations":
        def taken(columns: Mapping[str, Ragged]) -> dict[str, Ragged]:
            return {name: Ragged(at[records], count[records], values) for name, (at, count, values) in columns.items()}

        model, by, group, record_id = (field[records] for field in (self.model, self.by, self.group, self.id))
        return Observations(model, by, group, record_id, self.action[records], taken(self.numbers), taken(self.labels))

    def followed_by(self, other: "Observations") -> "Observations":
        def joined(first: Mapping[str, Ragged], second: Mapping[str, Ragged]) -> dict[str, Ragged]:
            return {
                name: Ragged(
                    np.concatenate([column.start, second[name].start + len(column.values)]),
                    np.concatenate([column.count, second[name].count]),
                    np.concatenate([column.values, second[name].values]),
                )
                for name, column in first.items()
            }

        names = ("model", "by", "group", "id", "action")
        fields = {name: np.concatenate([getattr(self, name), getattr(other, name)]) for name in names}
        return Observations(
            **fields, numbers=joined(self.numbers, other.numbers), labels=joined(self.labels, other.labels)
        )


def by_column(records: Sequence[Observation], numbers: Collection[str], labels: Collection[str]) -> Observations:
    def column(arrays: Sequence[Sequence[Any] | None], dtype: type) -> Ragged:
        count = np.array([ABSENT if array is None else len(array) for array in arrays], np.int64)
        size = count.clip(0)
        values: NDArray[Any] = np.fromiter(chain.from_iterable(filter(None, arrays)), dtype, size.sum())
        return Ragged(size.cumsum() - size, count, values)

    model, by, group, record_id = (
        texts([record[name] for record in records]) for name in ("model", "by", "group", "id")
    )
    return Observations(
        *(model, by, group, record_id),
        np.array([ACTIONS.index(record["action"]) for record in records], np.int64),
        {name: column([record["numbers"].get(name) for record in records], float) for name in numbers},
        {name: column([record["labels"].get(name) for record in records], object) for name in labels},
    )
