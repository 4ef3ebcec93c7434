"""The model language: formulas, design matrices, priors and model files. Internal: use the `rvgal` package."""
