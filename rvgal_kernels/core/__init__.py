"""Tensors, Gaussians and rules that every kernel shares."""
