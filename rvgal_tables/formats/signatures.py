"""Telling a binary format from the first bytes of a file."""

import re

HEAD_BYTES = 600

_SIGNATURES = {
    # Packed
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\0",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "lz4": rb"\x04\x22\x4d\x18",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "tar": rb".{257}ustar(\x0000|  \0)",
    # Tables
    "Parquet": rb"PAR1.{0,3}[^ -~]",
    "Arrow": rb"ARROW1\0\0",
    "an Arrow stream": rb"\xff\xff\xff\xff..\0\0",
    "an Office file": rb"\xd0\xcf\x11\xe0",
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0",
    "SPSS": rb"\$FL[23]@\(#\)",
    "SPSS portable": rb".{40}ASCII SPSS PORT FILE",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    # Known only by name
    "a SAS catalog of formats": rb"\0{12}\xc2\xea\x81\x63",
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\*",
    "an R data file (rds or RData)": rb"RD[XAB][23]\n|[XB]\n\0\0\0[\x02\x03]",
    "an HDF5 or NetCDF file": rb"\x89HDF\r\n|CDF[\x01\x02\x05]",
    "a MATLAB file": rb"MATLAB \d\.\d MAT-file",
    "a NumPy array": rb"\x93NUMPY",
    "a Python pickle": rb"\x80[\x02-\x05][\x95c}\]]",
    "a SQLite database": rb"SQLite format 3\0",
    "a DuckDB database": rb".{8}DUCK.\0\0\0",
    "an Access database": rb"\0\x01\0\0Standard (Jet|ACE) DB",
    "an Avro container file": rb"Obj\x01",
    "an ORC file": rb"ORC[^ -~\t]",
    "a Feather file of version 1": rb"FEA1[^ -~\t]",
    "a LabVIEW TDMS file": rb"TDSm.\0\0\0",
    "a Campbell binary logger file": rb'"TOB[123]",',
    "a DICOM image": rb".{128}DICM[\x02\x08]\0",
    "a 7z archive": rb"7z\xbc\xaf\x27\x1c",
    "a RAR archive": rb"Rar!\x1a\x07",
    "a file packed by compress (.Z)": rb"\x1f\x9d",
    "a PDF document": rb"%PDF-\d",
    "a PNG image": rb"\x89PNG\r\n",
    "a JPEG image": rb"\xff\xd8\xff",
    "a GIF image": rb"GIF8[79]a",
    "a TIFF image": rb"II\*\0|MM\0\*",
    "a WAV or other RIFF media file": rb"RIFF.{4}(WAVE|AVI |WEBP)",
    "a program": rb"\x7fELF|MZ\x90\0",
    "an XML or HTML document": rb"(\xef\xbb\xbf)?\s*<(\?xml|(?i:!doctype|html|table))\b",
}


def binary_format(head: bytes) -> str | None:
    return next((name for name, pattern in _SIGNATURES.items() if re.match(pattern, head, re.DOTALL)), None)
