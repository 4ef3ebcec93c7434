"""The response families that a model file can name. The class in `rvgal_kernels.families` has each one's density."""

from typing import Literal, NamedTuple

Support = Literal["real", "positive", "proportion", "binary", "count", "ordered"]
CONTINUOUS: tuple[Support, ...] = ("real", "positive", "proportion")

Transform = Literal["log", "logit", "cuts"]
"""How a parameter is held. With "cuts", as the first of an increasing run and then the log of each step."""


class OwnParameter(NamedTuple):
    """A parameter of a family, or with "cuts" a run of them."""

    name: str
    kind: str  # its name on the unconstrained scale, and under [prior]
    prior: tuple[float, float]  # the default mean and sd on that scale
    meaning: str  # of the unconstrained parameter, for a model file's comment
    sentence: str = ""  # for the report, with {} for the estimate
    transform: Transform = "log"
    noise_power: float = 0.0  # the noise's sd goes as this power of it, so a derived prior follows the data's spread


class FamilySpec(NamedTuple):
    links: tuple[str, ...]  # the first is the default
    support: Support
    parameters: tuple[OwnParameter, ...] = ()
    has_dispersion: bool = False  # whether the first parameter sets the noise, and so can follow `dispersion`
    has_outliers: bool = False  # whether it expects them
    remedies: tuple[tuple[str, str], ...] = ()  # each check of fit that applies, with what to use if it fails


_BINARY_LINKS = ("logit", "probit", "cloglog")

_SIGMA = OwnParameter(
    "sigma",
    "log_sigma",
    (0.0, 2.0),
    "log of the residual sd",
    "Single observations scatter about their expected value with an sd of {}.",
    noise_power=1.0,
)
_SCALE = _SIGMA._replace(
    meaning="log of the noise's scale",
    sentence="Ordinary observations scatter on a scale of {}, whatever the outliers.",
)
_DF = OwnParameter(
    "df",
    "log_df",
    (2.0, 1.0),
    "log of the degrees of freedom",
    "The noise has {} degrees of freedom. Under 5 means frequent outliers; over 30 is close to Gaussian.",
)
_COUNT_SHAPE = OwnParameter(
    "shape",
    "log_shape",
    (1.0, 1.5),
    "log of the shape, where variance = mean + mean^2 / shape",
    "The shape is {}. The smaller it is, the more the counts vary beyond Poisson's.",
)
_GAMMA_SHAPE = _COUNT_SHAPE._replace(
    meaning="log of the shape, where variance = mean^2 / shape",
    sentence="The shape is {}. An observation's sd is its mean divided by the square root of this.",
    noise_power=-0.5,
)
_PRECISION = OwnParameter(
    "precision",
    "log_precision",
    (2.0, 1.5),
    "log of the precision, where variance = mean (1 - mean) / (1 + precision)",
    "The precision is {}. The larger it is, the closer observations lie to their expected value.",
    noise_power=-0.5,
)
_ZERO = OwnParameter(
    "zero_probability",
    "logit_zero",
    (-1.0, 1.5),
    "logit of the probability of an extra zero",
    "The probability that a row is zero whatever its predictors is {}.",
    "logit",
)
_CUTS = (
    OwnParameter("cut", "first_cut", (0.0, 5.0), "the cut between the first two levels", transform="cuts"),
    OwnParameter("cut", "log_gap", (0.0, 1.0), "log of each step to the next cut", transform="cuts"),
)

FAMILIES = {
    "gaussian": FamilySpec(("identity",), "real", (_SIGMA,), True, remedies=(("heavy_tails", 'family = "student_t"'),)),
    "student_t": FamilySpec(("identity",), "real", (_SCALE, _DF), True, has_outliers=True),
    "gamma": FamilySpec(
        ("log",),
        "positive",
        (_GAMMA_SHAPE,),
        True,
        remedies=(("heavy_tails", 'family = "student_t" on the response\'s log()'),),
    ),
    "beta": FamilySpec(
        ("logit",),
        "proportion",
        (_PRECISION,),
        True,
        remedies=(("heavy_tails", 'family = "student_t" on I(log(y / (1 - y)))'),),
    ),
    "bernoulli": FamilySpec(_BINARY_LINKS, "binary"),
    "binomial": FamilySpec(
        _BINARY_LINKS,
        "binary",
        remedies=(("overdispersion", "a random intercept for each row, as in (1 | group/row)"),),
    ),
    "ordinal": FamilySpec(("logit", "probit"), "ordered", _CUTS),
    "poisson": FamilySpec(
        ("log",),
        "count",
        remedies=(
            ("overdispersion", 'family = "negative_binomial"'),
            (
                "excess_zeros",
                'family = "zero_inflated_poisson", or "zero_inflated_negative_binomial" with overdispersion too',
            ),
        ),
    ),
    "negative_binomial": FamilySpec(
        ("log",),
        "count",
        (_COUNT_SHAPE,),
        True,
        remedies=(("excess_zeros", 'family = "zero_inflated_negative_binomial"'),),
    ),
    "zero_inflated_poisson": FamilySpec(
        ("log",), "count", (_ZERO,), remedies=(("overdispersion", 'family = "zero_inflated_negative_binomial"'),)
    ),
    "zero_inflated_negative_binomial": FamilySpec(("log",), "count", (_COUNT_SHAPE, _ZERO), True),
}

DISPERSION_SLOPE = OwnParameter("dispersion", "dispersion", (0.0, 1.0), "each coefficient of the dispersion formula")

OWN_PARAMETERS = {each.kind: each for family in FAMILIES.values() for each in (*family.parameters, DISPERSION_SLOPE)}
"""By kind. Families that share a kind share its default prior."""
LINKS = tuple(dict.fromkeys(link for family in FAMILIES.values() for link in family.links))
