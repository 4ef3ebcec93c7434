"""A model in memory: rows in, posterior and snapshot out. It knows no broker. Internal: use the `rvgal` package."""
