"""The contracts: model files, Avro records, topics and client settings. Internal: use the `rvgal` package."""
