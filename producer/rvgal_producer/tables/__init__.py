"""Reading tables as people save them. Start at `rows.read_rows`."""

from rvgal_producer.tables.files import rereadable
from rvgal_producer.tables.options import DataWarning, ReadOptions
from rvgal_producer.tables.rows import Chunk, describe_dropped, read_rows

__all__ = [
    "Chunk",
    "DataWarning",
    "ReadOptions",
    "describe_dropped",
    "read_rows",
    "rereadable",
]
