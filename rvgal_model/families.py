"""The response families that a model file can name. The class in `rvgal_kernels.families` has each one's density."""

from typing import Literal, NamedTuple

Support = Literal["real", "binary", "count"]


class OwnParameter(NamedTuple):
    """A positive parameter of a family, which is held as its logarithm."""

    name: str
    prior: tuple[float, float]  # the default mean and sd of the logarithm
    meaning: str
    in_response_units: bool = False  # then a derived prior is centred on the response's spread

    @property
    def kind(self) -> str:
        """Its name on the unconstrained scale, and under [prior]."""
        return f"log_{self.name}"


class FamilySpec(NamedTuple):
    links: tuple[str, ...]  # the first is the default
    support: Support
    parameters: tuple[OwnParameter, ...] = ()


_BINARY_LINKS = ("logit", "probit", "cloglog")

FAMILIES = {
    "gaussian": FamilySpec(("identity",), "real", (OwnParameter("sigma", (0.0, 2.0), "the residual sd", True),)),
    "bernoulli": FamilySpec(_BINARY_LINKS, "binary"),
    "binomial": FamilySpec(_BINARY_LINKS, "binary"),
    "poisson": FamilySpec(("log",), "count"),
    "negative_binomial": FamilySpec(
        ("log",), "count", (OwnParameter("shape", (1.0, 1.5), "the shape, where variance = mean + mean^2 / shape"),)
    ),
}

OWN_PARAMETERS = {each.kind: each for family in FAMILIES.values() for each in family.parameters}
LINKS = tuple(dict.fromkeys(link for family in FAMILIES.values() for link in family.links))
