"""The worker and the state that it keeps. Internal: use the `rvgal` package."""
