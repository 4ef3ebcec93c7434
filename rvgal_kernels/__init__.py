"""The mathematics, on tensors. Internal: use the `rvgal` package."""
