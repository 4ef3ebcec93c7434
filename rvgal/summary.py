"""A posterior at one moment."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from rich.console import Group

from rvgal.display import as_text, counted, plain, table, to_precision
from rvgal_model.columns import Floats
from rvgal_model.errors import RvgalError, suggest
from rvgal_model.parameters.natural import to_natural
from rvgal_model.spec import ModelSpec
from rvgal_schemas.records.keys import posterior_name
from rvgal_schemas.records.outputs import Point, Posterior


class Parameter(NamedTuple):
    """A marginal posterior in the user's units; `lower` and `upper` bound its central 95%."""

    name: str
    mean: float
    sd: float
    lower: float
    upper: float


class Summary(Mapping[str, Parameter]):
    """From `Model.summary` or `read_posterior`. Print it, or index it by a parameter's name."""

    def __init__(self, spec: ModelSpec, record: Posterior, history: Sequence[Point] = ()) -> None:
        self.spec, self.record, self.history = spec, record, list(history)
        self.model, self.by = record["model"], record["by"]
        self.groups, self.observations, self.settled = record["groups"], record["observations"], record["settled"]
        self.parameters = [Parameter(**parameter) for parameter in record["parameters"]]
        self.warnings = [found["message"] for found in record["diagnostics"] if found["warning"]]

    def __getitem__(self, name: str) -> Parameter:
        for parameter in self.parameters:
            if parameter.name == name:
                return parameter
        raise KeyError(f"No parameter is named {name!r}.{suggest(str(name), self)}")

    def __iter__(self) -> Iterator[str]:
        return (parameter.name for parameter in self.parameters)

    def __len__(self) -> int:
        return len(self.parameters)

    def __repr__(self) -> str:
        return as_text(self)

    def __rich__(self) -> Group:
        counts = f"{counted(self.groups, 'group')}, {counted(self.observations, 'observation')}, {self.state}"
        rows = [(name, *(to_precision(value, values[1]) for value in values)) for name, *values in self.parameters]
        findings = [
            plain(f"Warning: {found['message']}", "yellow") if found["warning"] else plain(found["message"], "dim")
            for found in self.record["diagnostics"]
        ]
        return Group(
            plain(f"{posterior_name(self.model, self.by)}: {counts}", "bold"),
            table(("parameter", "mean", "sd", "2.5%", "97.5%"), rows),
            *findings,
        )

    @property
    def state(self) -> str:
        return "settled" if self.settled else "not settled" if self.spec.traits.keeps_rows else "one pass"

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        record = self.record
        return {
            "model": self.model,
            **({"by": self.by} if self.by else {}),
            "method": record["method"],
            "groups": self.groups,
            "observations": self.observations,
            "frozen_groups": record["frozen_groups"],
            "condensed_rows": record["details"]["condensed_rows"] if "details" in record else 0,
            "digest": record["digest"],
            "settled": self.settled,
            "parameters": [dict(zip(("name", "mean", "sd", "q2.5", "q97.5"), p, strict=True)) for p in self.parameters],
            "diagnostics": [dict(found) for found in record["diagnostics"]],
        }

    def sample(self, draws: int = 4000, *, seed: int | None = None) -> dict[str, Floats]:
        """Joint draws of every parameter, in the user's units."""
        if draws < 1:
            raise RvgalError(f"Ask for at least one draw, not {draws}.")
        mean, covariance = self.gaussian()
        sds = np.sqrt(covariance.diagonal())
        generator = np.random.default_rng(seed)
        noise = generator.multivariate_normal(0 * mean, covariance / sds / sds[:, None], draws, check_valid="ignore")
        natural = to_natural(self.spec, mean + sds * noise)
        return {parameter.name: natural[:, index] for index, parameter in enumerate(self.parameters)}

    def to_arviz(self, draws: int = 4000, *, seed: int | None = None) -> Any:
        """Independent draws, as four chains in ArviZ's container."""
        try:
            import arviz
        except ImportError:
            raise RvgalError("This needs ArviZ. Install it with `pip install arviz`.") from None
        chains = {name: values.reshape(4, -1) for name, values in self.sample(4 * -(-draws // 4), seed=seed).items()}
        if int(arviz.__version__.split(".")[0]) >= 1:
            return arviz.from_dict({"posterior": chains})
        return arviz.from_dict(posterior=chains)

    def as_prior(self) -> str:
        """The model file with this posterior as its prior, to start the next study."""
        return self.spec.with_prior(self.record["names"], *self.gaussian()).to_toml()

    def gaussian(self) -> tuple[Floats, Floats]:
        """The mean [d] and covariance [d, d] on the unconstrained scale."""
        mean = np.array(self.record["mean"])
        covariance = np.array(self.record["covariance"]).reshape(len(mean), -1)
        return mean, (covariance + covariance.T) / 2
