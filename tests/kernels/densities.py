"""Each family written out again: with torch.distributions for autograd, and as SciPy has it."""

import numpy as np
import torch
from scipy import special, stats
from torch import distributions

INVERSE_LINKS = {"logit": torch.sigmoid, "probit": torch.special.ndtr, "cloglog": lambda x: -torch.expm1(-x.exp())}


def log_density(family, link, y, trials, eta, own):
    """`own` is a list of the family's unconstrained parameters."""
    if family.startswith("zero_inflated_"):
        count = log_density(family.removeprefix("zero_inflated_"), link, y, trials, eta, own[:-1])
        return torch.log(own[-1].sigmoid() * (y == 0) + (-own[-1]).sigmoid() * count.clamp_min(-300).exp())
    if family == "ordinal":
        cuts = torch.stack([own[0], *(gap.exp() for gap in own[1:])]).cumsum(0)
        cuts = torch.cat([cuts[:1] - 100, cuts, cuts[-1:] + 100])
        upper, lower = cuts[y.long() + 1] - eta, cuts[y.long()] - eta
        sign = torch.where(upper + lower > 0, -1, 1)
        return (sign * (INVERSE_LINKS[link](sign * upper) - INVERSE_LINKS[link](sign * lower))).clamp_min(1e-30).log()
    first = own[0].exp() if own else None
    return {
        "gaussian": lambda: distributions.Normal(eta, first),
        "student_t": lambda: distributions.StudentT(own[1].exp(), eta, first),
        "gamma": lambda: distributions.Gamma(first, first / eta.exp()),
        "beta": lambda: distributions.Beta(eta.sigmoid() * first, (-eta).sigmoid() * first),
        "poisson": lambda: distributions.Poisson(eta.exp()),
        "negative_binomial": lambda: distributions.NegativeBinomial(first, logits=eta - own[0]),
        "bernoulli": lambda: distributions.Binomial(trials, INVERSE_LINKS[link](eta)),
        "binomial": lambda: distributions.Binomial(trials, INVERSE_LINKS[link](eta)),
    }[family]().log_prob(y)


def scipy_distribution(family, link, trials, eta, own):
    """For one row."""
    if family.startswith("zero_inflated_"):
        values, zero = np.arange(3000), special.expit(own[-1])
        count = scipy_distribution(family.removeprefix("zero_inflated_"), link, trials, eta, own[:-1])
        return stats.rv_discrete(values=(values, zero * (values == 0) + (1 - zero) * count.pmf(values)))
    if family == "ordinal":
        cuts = np.cumsum([own[0], *np.exp(own[1:])])
        below = (stats.logistic if link == "logit" else stats.norm).cdf(cuts - eta)
        return stats.rv_discrete(values=(range(len(cuts) + 1), np.diff([0, *below, 1])))
    first, mean = np.exp(own[0]) if len(own) else None, np.exp(min(eta, 700))
    chance = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}.get(link, stats.norm).cdf(eta)
    return {
        "gaussian": lambda: stats.norm(eta, first),
        "student_t": lambda: stats.t(np.exp(own[1]), eta, first),
        "gamma": lambda: stats.gamma(first, scale=mean / first),
        "beta": lambda: stats.beta(chance * first, (1 - chance) * first),
        "poisson": lambda: stats.poisson(mean),
        "negative_binomial": lambda: stats.nbinom(first, first / (first + mean)),
        "bernoulli": lambda: stats.bernoulli(chance),
        "binomial": lambda: stats.binom(int(trials), chance),
    }[family]()
