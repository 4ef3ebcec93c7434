"""Reading tables as people save them. Start at `rows.read_rows`."""

from rvgal_tables.formats.files import rereadable
from rvgal_tables.notes import Notes, describe_dropped
from rvgal_tables.options import DataWarning, ReadOptions
from rvgal_tables.rows import Chunk, read_rows
from rvgal_tables.sample import model_from_data, read_sample

__all__ = [
    "Chunk",
    "DataWarning",
    "Notes",
    "ReadOptions",
    "describe_dropped",
    "model_from_data",
    "read_rows",
    "read_sample",
    "rereadable",
]
