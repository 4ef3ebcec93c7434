"""Parquet, and Arrow's own files (Feather)."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

from rvgal_model.errors import RvgalError
from rvgal_tables.formats.archives import File
from rvgal_tables.formats.header import Wanted
from rvgal_tables.formats.memory import as_cells, categories_of
from rvgal_tables.notes import Notes
from rvgal_tables.table import BLOCK_ROWS, Block, Table

FORMATS = ("Parquet", "Arrow", "an Arrow stream")


def columnar_table(file: File, wanted: Wanted, notes: Notes) -> Table:
    with _batches(file, wanted) as (schema, found, batches):
        categories = _categories(schema, found, batches)

    def blocks() -> Iterator[Block]:
        with _batches(file, wanted) as (_, _, batches):
            done = 0
            for batch in batches:
                cells = {column: as_cells(batch[title], column) for column, title in found.items()}
                yield Block(cells, np.arange(done + 1, done + 1 + batch.num_rows))
                done += batch.num_rows

    return Table(file.name, "row", blocks, categories=categories, notes=notes)


@contextmanager
def _batches(file: File, wanted: Wanted) -> Iterator[tuple[Any, dict[str, str], Iterator[Any]]]:
    """The schema, each wanted column's title in it, and the rows."""

    def titles(schema: Any) -> dict[str, str]:
        return {column: schema.names[index] for column, index in wanted.locate(schema.names, file.name).items()}

    try:
        if file.format == "Parquet":
            import pyarrow.parquet

            with pyarrow.parquet.ParquetFile(file.path, buffer_size=1 << 20, pre_buffer=False) as parquet:
                found = titles(parquet.schema_arrow)
                batches = parquet.iter_batches(BLOCK_ROWS, columns=list(found.values()), use_threads=False)
                yield parquet.schema_arrow, found, batches
        else:
            with pa.memory_map(str(file.path)) as source:
                reader = (pa.ipc.open_file if file.format == "Arrow" else pa.ipc.open_stream)(source)
                whole = map(reader.get_batch, range(reader.num_record_batches)) if file.format == "Arrow" else reader
                cut = (each.slice(start, BLOCK_ROWS) for each in whole for start in range(0, len(each), BLOCK_ROWS))
                yield reader.schema, titles(reader.schema), cut
    except (pa.ArrowException, OSError) as error:
        raise RvgalError(f"{file.name} cannot be read as {file.format} ({error}). Export it again.") from None


def _categories(schema: Any, found: dict[str, str], batches: Iterator[Any]) -> dict[str, list[Any]]:
    # Parquet stores pandas' categories of numbers as plain numbers, and loses their order.
    described = (schema.pandas_metadata or {}).get("columns", ())
    from_pandas = {each.get("field_name") for each in described if each.get("pandas_type") == "categorical"}
    categories: dict[str, list[Any]] = {column: [] for column, title in found.items() if title in from_pandas}
    encoded = {column: title for column, title in found.items() if pa.types.is_dictionary(schema.field(title).type)}
    if encoded and (first := next(batches, None)) is not None:
        for column, title in encoded.items():
            by_arrival = any(key.startswith(b"_PL_CATEGORICAL") for key in schema.field(title).metadata or ())
            categories[column] = [] if by_arrival else categories_of(first[title]) or []
    return categories
