"""A model's parameters, on the unconstrained scale and on the user's."""
