"""What a model needs of its method."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from rvgal_engine.outcome import Outcome
from rvgal_engine.results.diagnostics import Evidence
from rvgal_engine.rows.admission import Refusal
from rvgal_engine.rows.batch import Batch
from rvgal_engine.state import State
from rvgal_schemas.records.outputs import Diagnostic


class Method(ABC):
    def __init__(self, state: State) -> None:
        self.state = state

    @abstractmethod
    def refusals(self, batch: Batch) -> Iterator[Refusal]:
        """The records that it cannot take. Changes no state."""

    @abstractmethod
    def absorb(self, batch: Batch, outcome: Outcome) -> None: ...

    @abstractmethod
    def findings(self, evidence: Evidence) -> Iterator[Diagnostic]:
        """How far its arithmetic can be trusted."""
