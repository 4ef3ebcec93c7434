"""What applying a batch leaves to be written down."""

from dataclasses import dataclass, field

from rvgal_engine.rows.batch import Batch, Flags, Rejection
from rvgal_schemas.records.keys import Key


@dataclass
class Outcome:
    """Records are numbered by their batch's `origin`. `kept` must be written before `dropped`."""

    rejections: dict[int, Rejection] = field(default_factory=dict)
    kept: list[tuple[int, str, int]] = field(default_factory=list)  # record, group name, id hash
    dropped: list[tuple[int, str, int]] = field(default_factory=list)  # partition, group name, id hash
    writes: list[tuple[int, Key, bytes | None]] = field(default_factory=list)  # other state, by partition
    late_rows: int = 0
    earlier_rows: int = 0  # that had to be evaluated again

    def reject(self, batch: Batch, refused: Flags, rejection: Rejection) -> None:
        for record in batch.origin[refused].tolist():
            self.rejections.setdefault(record, rejection)
