"""Tables and rows in, Avro records out. Internal: use the `rvgal` package."""
