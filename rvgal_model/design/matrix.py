"""Where each part of a model sits in the matrix of coded rows."""

from collections.abc import Sequence
from dataclasses import dataclass

from rvgal_model.columns import Columns
from rvgal_model.design.coding import Coded, Coder, Problem
from rvgal_model.labels import join_labels, level_code

__all__ = ["ONE", "Coded", "Design", "Factor", "Problem", "level_code"]

ONE = -1  # stands for the constant column, which is not stored


@dataclass(frozen=True)
class Factor:
    """A grouping factor with all its random terms."""

    name: str
    columns: tuple[str, ...]
    terms: tuple[str, ...]
    term_columns: tuple[int, ...]  # each term's matrix column, or ONE
    entries: tuple[tuple[int, int], ...]  # free (row, column) of the lower Cholesky factor, diagonal first
    code: int | None  # the matrix column with the level's code; None for the unit
    centres: tuple[float, ...] = ()  # if any: of each term's column. The entries are of the effects there.

    def label(self, term: int) -> str:
        return f"{self.terms[term]}|{self.name}"

    @property
    def centrable(self) -> list[int]:
        """The slopes that are correlated with the intercept. Moving their origin leaves the model the same."""
        return [row for row, column in self.entries if row > column == 0 and self.term_columns[0] == ONE]


@dataclass(frozen=True)
class Process:
    """A process in time within each of the unit's groups."""

    kind: str  # ou or ar1
    column: int  # the matrix column with its times


@dataclass(frozen=True)
class Design:
    """Matrix column 0 is the response; `fixed`, `trials`, `offset` and `time` are matrix columns too."""

    unit: Factor  # the factor whose groups stream
    inner: Factor | None  # nested in the unit
    crossed: tuple[Factor, ...]
    fixed_names: tuple[str, ...]
    fixed: tuple[int, ...]
    width: int
    trials: int | None
    offset: int | None
    time: int | None
    numeric_columns: tuple[str, ...]  # what an observation carries for each row
    label_columns: tuple[str, ...]
    response_columns: tuple[str, ...]
    predictor_columns: tuple[str, ...]  # the numeric columns that a prediction cannot do without
    binary_response: str | None  # the response column, if it is a number that must be 0 or 1
    coder: Coder
    process: Process | None = None
    weights: int | None = None
    censoring: int | None = None
    dispersion: tuple[int, ...] = ()  # the columns of the noise's formula, without its intercept
    dispersion_offset: int | None = None

    @property
    def response_levels(self) -> tuple[str, ...]:
        """An ordinal response's, from lowest to highest."""
        return self.coder.levels.get(self.coder.recipes[0].ranked or "", ())

    @property
    def per_trial(self) -> bool:
        """Whether the response is a proportion of the trials."""
        return self.coder.response_kind == "per_trial"

    @property
    def factors(self) -> tuple[Factor, ...]:
        return (self.unit, *([self.inner] if self.inner else []), *self.crossed)

    @property
    def unit_terms(self) -> tuple[str, ...]:
        """What is reported of each group: its effects, any process's present value, and that plus its intercept."""
        if not self.process:
            return self.unit.terms
        return (*self.unit.terms, self.process.kind, *(["level"] if ONE in self.unit.term_columns else []))

    @property
    def computed(self) -> list[int]:
        """The matrix columns that come from arithmetic, whose last bit can differ between machines."""
        return [
            index
            for index, recipe in enumerate(self.coder.recipes)
            if any(node.operator != "column" for node in recipe.numbers)
        ]

    def group_labels(self, columns: Columns) -> Sequence[str]:
        """The unit's label for each row."""
        return join_labels([columns.labels[name] for name in self.unit.columns])

    def code(self, columns: Columns, *, response: bool = True) -> Coded:
        """Code rows. Bad values are reported in the result; only a missing or ragged column raises.

        With `response=False` neither the response nor the time is needed.
        """
        return self.coder.code(columns, response)
