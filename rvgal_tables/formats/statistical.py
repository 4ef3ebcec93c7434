"""SAS, Stata and SPSS, through pyreadstat. The model's columns are held in memory."""

import re
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

from rvgal_model.errors import RvgalError
from rvgal_tables.formats.archives import File
from rvgal_tables.formats.header import Wanted
from rvgal_tables.formats.memory import memory_table
from rvgal_tables.notes import Notes
from rvgal_tables.options import ReadOptions
from rvgal_tables.table import Table, is_absent
from rvgal_tables.values.labels import as_text

READERS = {
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
    "Stata": "read_dta",
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
}
_EPOCH = datetime(1960, 1, 1)
_DATE_FORMATS = (
    ("Stata", r"%-?t[cC]", timedelta(milliseconds=1)),
    ("Stata", r"%-?t?d", timedelta(days=1)),
    ("SAS", r"DATETIME|DATEAMPM|DT[A-Z]|MDYAMPM|NLDATM|EURDFDT|(E|B|IS)8601(D[TZNX]|LX)", timedelta(seconds=1)),
    (
        "SAS",
        r"(DATE|DAY|DOWNAME|JULIAN|MONNAME|MONTH|QTR|YEAR|WEEKDAY)[\d.]*$|DDMMYY|MMDDYY|MMYY|MONYY|YY[MQ]|WORDDAT|WEEKDAT"
        r"|NLDATE|EURDF|(E|B|IS)8601DA",
        timedelta(days=1),
    ),
)


def statistical_table(file: File, wanted: Wanted, options: ReadOptions, notes: Notes) -> Table:
    try:
        import pyreadstat
    except ImportError:
        raise RvgalError(
            f"{file.name} is a {file.format} file. To read it, run: pip install 'rvgal[readstat]'"
        ) from None
    read = getattr(pyreadstat, READERS[file.format or ""])
    settings: dict[str, Any] = {"output_format": "dict"}
    if options.encoding and file.format != "SPSS portable":
        settings["encoding"] = options.encoding
    try:
        header = read(str(file.path), metadataonly=True, **settings)[1].column_names
        titles = {column: header[index] for column, index in wanted.locate(header, file.name).items()}
        data, described = read(str(file.path), usecols=list(titles.values()) or header[:1], **settings)
        for title in titles.values():
            data[title] = _as_dates(data[title], file.format, described.original_variable_types.get(title) or "")
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, OverflowError) as error:
        raise RvgalError(
            f"{file.name} cannot be read as {file.format} ({error}). Give its --encoding, or export it again."
        ) from None
    labels, categories = {}, {}
    for column, title in titles.items():
        if named := _value_labels(described.variable_value_labels.get(title, {})):
            labels[column] = named
            used = {as_text(value) for value in set(data[title]) if not is_absent(value)}
            # Labels on a few values, such as the two ends of a scale, leave it a number.
            if used - options.codes_of(column) - {""} <= named.keys():
                categories[column] = list(named.values())
    table = memory_table(data, wanted, notes)
    return replace(table, name=file.name, is_file=True, categories=categories, value_labels=labels)


def _as_dates(values: list[Any], package: str | None, display: str) -> list[Any]:
    """pyreadstat converts dates only under the commonest display formats."""
    for family, pattern, tick in _DATE_FORMATS:
        if (package or "").startswith(family) and re.match(pattern, display):
            return [_EPOCH + each * tick if isinstance(each, int | float) and each == each else each for each in values]
    return values


def _value_labels(stored: Mapping[Any, str]) -> dict[str, str]:
    """In the order of the codes."""
    ordered = sorted(stored.items(), key=lambda pair: (isinstance(pair[0], str), pair[0]))
    return {as_text(code): as_text(label) for code, label in ordered if as_text(label)}
