"""Decodes many observations at once, straight into columns.

One cursor for each message steps through `observation.v1.avsc`, all of them together, so the number of numpy calls
depends on the shape of a record and not on the number of records. The walk takes only what it is sure of. fastavro
reads any other record, and is the judge of whether it is bad.
"""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from rvgal_model.columns import Ints
from rvgal_schemas.records.columns import ABSENT, ACTIONS, Observations, Ragged, Texts, by_column, spans, texts
from rvgal_schemas.records.framing import HEADER_BYTES, UnreadableRecord
from rvgal_schemas.records.observation import OBSERVATION

FEWEST_RECORDS, FEWEST_BYTES = 24, 8000  # below either, the walk costs more than fastavro does
MOST_COLUMNS = 1000
WORD_BYTES, SLOT_BITS = 16, 12
_PADDING = bytes(WORD_BYTES)  # a cursor may look a little way past the last message
_MASKS = (255 * np.tri(WORD_BYTES + 1, WORD_BYTES, -1, np.uint8)).view("<u8")  # keep so many of a word's bytes
_ODD = np.uint64(0x9E3779B97F4A7C15)


def decode_all(
    values: Sequence[bytes], numbers: Collection[str], labels: Collection[str]
) -> tuple[Observations, Ints, dict[int, UnreadableRecord]]:
    """The readable records in order, with these columns; their places in `values`; and why each other is not one."""
    walked, places = by_column([], numbers, labels), np.empty(0, np.int64)
    if len(values) >= FEWEST_RECORDS and sum(map(len, values)) >= FEWEST_BYTES:
        walk = _Walk(values)
        walked, places = walk.read(numbers, labels), np.flatnonzero(walk.sure)
        if len(places) == len(values):
            return walked, places, {}
        walked = walked.take(places)
    records, errors = {}, {}
    for place in np.setdiff1d(np.arange(len(values)), places, assume_unique=True).tolist():
        try:
            records[place] = OBSERVATION.decode(values[place])
        except UnreadableRecord as error:
            errors[place] = error
    places = np.concatenate([places, np.fromiter(records, np.int64)])
    order = places.argsort()
    return walked.followed_by(by_column(list(records.values()), numbers, labels)).take(order), places[order], errors


class _Walk:
    """`who` is always an array of messages' places. A message that is given up goes on harmlessly, reading zeros."""

    def __init__(self, values: Sequence[bytes]) -> None:
        data = b"".join([*values, _PADDING])
        self._bytes = np.frombuffer(data, np.uint8)
        size = np.fromiter(map(len, values), np.int64, len(values))
        self._end = size.cumsum()
        self._at = self._end - size
        self.sure = np.ones(len(values), bool)

    def read(self, numbers: Collection[str], labels: Collection[str]) -> Observations:
        everyone = np.arange(len(self.sure))
        self.sure &= self._pieces(self._skip(everyone, HEADER_BYTES), HEADER_BYTES) == np.void(OBSERVATION.header)
        model, by, group, record_id = (self._texts(everyone, *self._string(everyone)) for _ in range(4))
        action = self._long(everyone)
        self.sure &= (action >= 0) & (action < len(ACTIONS))
        columns = self._numbers(numbers), self._labels(labels)
        self.sure &= self._at == self._end
        return Observations(model, by, group, record_id, action, *columns)

    def _skip(self, who: Ints, size: Ints | int) -> Ints:
        """Where each cursor stood."""
        at: Ints = self._at[who]
        after, end = at + size, self._end[who]
        if (wrong := (after > end) | (after < at)).any():
            self.sure[who[wrong]] = False
            after[wrong] = end[wrong]
        self._at[who] = after
        return at

    def _long(self, who: Ints) -> Ints:
        """A zigzag varint of up to three bytes."""
        at = self._at[who]
        value, size = self._bytes[at].astype(np.int64), 1
        if (more := value > 127).any():
            second, third = (self._bytes[at + each].astype(np.int64) for each in (1, 2))
            most = more & (second > 127)
            self.sure[who[most & (third > 127)]] = False
            value = value & 127 | more * (second & 127) << 7 | most * third << 14
            size = 1 + more + most
        self._skip(who, size)
        decoded: Ints = (value >> 1 ^ -(value & 1)) * self.sure[who]
        return decoded

    def _string(self, who: Ints) -> tuple[Ints, Ints]:
        size = self._long(who)
        return self._skip(who, size), size * self.sure[who]

    def _block(self, who: Ints) -> Ints:
        """The number of items in an array or map. A negative one is followed by the block's size in bytes."""
        count = self._long(who)
        if (count < 0).any():
            self._long(who[count < 0])
        return np.abs(count)

    def _end_block(self, who: Ints) -> None:
        self.sure[who[self._long(who) != 0]] = False

    def _pieces(self, start: Ints, size: int) -> np.ndarray:
        """So many bytes from each start, as one item."""
        return np.ndarray((len(self._bytes) - size + 1,), f"V{size}", self._bytes, strides=(1,))[start]

    def _texts(self, who: Ints, start: Ints, size: Ints) -> Texts:
        """Names and levels are mostly a few short words over and over, each of which is decoded once."""
        if len(size) < FEWEST_RECORDS or size.max() > WORD_BYTES:
            return self._each_text(who, start, size)
        low, high = (self._pieces(start, WORD_BYTES).view("<u8").reshape(-1, 2) & _MASKS.take(size, 0)).T
        slot = ((low * _ODD + high + size.view(np.uint64)) * _ODD >> np.uint64(64 - SLOT_BITS)).view(np.int64)
        holder = np.full(2**SLOT_BITS, -1)
        holder[slot] = places = np.arange(len(slot))
        twin = holder.take(slot)
        alone = np.flatnonzero((low != low[twin]) | (high != high[twin]) | (size != size[twin]))
        twin[alone] = alone
        found, first = np.empty(len(size), object), np.flatnonzero(twin == places)
        found[first], doubted = self._decoded(start[first], size[first])
        self.sure[who[np.isin(twin, first[doubted])]] = False
        shared: Texts = found.take(twin)
        return shared

    def _each_text(self, who: Ints, start: Ints, size: Ints) -> Texts:
        found, doubted = self._decoded(start, size)
        self.sure[who[doubted]] = False
        return found

    def _decoded(self, start: Ints, size: Ints) -> tuple[Texts, list[int]]:
        """The strings, and the places of those that may be misread.

        They are laid end to end with a NUL after each, so that one call decodes them all and one splits them.
        """
        doubted = []
        joined, ends = self._bytes[spans(start, size + 1)], (size + 1).cumsum() - 1
        joined[ends] = 1
        if not joined.all():
            doubted += ends.searchsorted(np.flatnonzero(joined == 0)).tolist()
            joined[joined == 0] = 1
        joined[ends] = 0
        try:
            found = joined.tobytes().decode().split("\0")
        except UnicodeDecodeError:
            found = joined.tobytes().decode(errors="replace").split("\0")
            doubted += [place for place, text in enumerate(found) if "\ufffd" in text]
        return texts(found[:-1]), doubted

    def _entries(self, wanted: Collection[str]) -> Iterator[tuple[Ints, Ints, dict[str, np.ndarray]]]:
        """For a map's first entry, its second and so on: who has one, its array's length, and whose key is which."""
        everyone = np.arange(len(self.sure))
        entries = self._block(everyone)
        self.sure &= entries <= min(MOST_COLUMNS, np.partition(entries, -FEWEST_RECORDS)[-FEWEST_RECORDS])
        for entry in range((entries * self.sure).max()):
            who = np.flatnonzero((entries > entry) & self.sure)
            keys = self._texts(who, *self._string(who))
            names = set(keys.tolist())
            chosen = {name: keys == name if len(names) > 1 else np.ones(len(who), bool) for name in names & {*wanted}}
            count = self._block(who)
            yield who, count, chosen
            self._end_block(who[count > 0])
        self._end_block(everyone[entries > 0])

    def _numbers(self, wanted: Collection[str]) -> dict[str, Ragged]:
        places = {name: self._nowhere() for name in wanted}
        for who, count, chosen in self._entries(wanted):
            start = self._skip(who, 8 * count)
            for name, own in chosen.items():
                places[name][:, who[own]] = start[own], count[own]
        columns = {}
        for name, (start, count) in places.items():
            size = count.clip(0) * self.sure
            run = max(1, int(np.gcd.reduce(size)))  # copying a run costs what one number does
            values = self._pieces(spans(start, size // run, 8 * run), 8 * run).view("<f8")
            columns[name] = Ragged(size.cumsum() - size, count, values)
        return columns

    def _labels(self, wanted: Collection[str]) -> dict[str, Ragged]:
        places, pieces, total = {name: self._nowhere() for name in wanted}, [texts([])], 0
        for who, count, chosen in self._entries(wanted):
            count, found = self._label_arrays(who, count)
            for name, own in chosen.items():
                places[name][:, who[own]] = total + (count.cumsum() - count)[own], count[own]
            pieces.append(found)
            total += len(found)
        values = np.concatenate(pieces)
        return {name: Ragged(start, count, values) for name, (start, count) in places.items()}

    def _label_arrays(self, who: Ints, count: Ints) -> tuple[Ints, Texts]:
        """Step through labels of under 64 bytes, which open with one byte: twice their length."""
        longest = np.sort(count)[-FEWEST_RECORDS:][:1].sum() * 4  # a few far longer arrays are left to fastavro
        self.sure[who[(count > longest) | (count > self._end[who] - self._at[who])]] = False
        count = count * self.sure[who]
        order = np.argsort(-count, kind="stable")
        at, first = self._at[who][order], (count.cumsum() - count)[order]
        heads = np.empty(count.sum(), np.int64)
        for item, active in enumerate(np.searchsorted(-count[order], -np.arange(count.max(initial=0))).tolist()):
            heads[first[:active] + item] = here = at[:active]
            here += 1 + (self._bytes.take(here, mode="clip") >> 1)
        self._skip(who[order], at - self._at[who][order])
        owner, opening = np.repeat(who, count), self._bytes.take(heads, mode="clip").astype(np.int64)
        self.sure[owner[opening & 0x81 > 0]] = False
        sure = self.sure[owner]
        return count, self._texts(owner, (heads + 1) * sure, (opening >> 1) * sure)

    def _nowhere(self) -> Ints:
        """Each message's start and count of a column that none has been seen to have."""
        return np.repeat([[0], [ABSENT]], len(self.sure), axis=1)
