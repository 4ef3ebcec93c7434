"""Options that choose a model, shared by the commands that fit or query one."""

from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rvgal.cli.startup import lasting_imports

if TYPE_CHECKING:
    from rvgal import KafkaSettings, Model
    from rvgal_model.spec import ModelSpec

device_option = click.option(
    "--device",
    type=click.Choice(["auto", "cpu", "cuda"]),
    default="auto",
    envvar="RVGAL_DEVICE",
    help="Where to compute.",
)
method_option = click.option(
    "--method",
    type=click.Choice(["adaptive", "paper"]),
    envvar="RVGAL_METHOD",
    help="Overrides the model file's. Producers and workers need the same.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
prior_option = click.option("--as-prior", is_flag=True, help="Print the model file with this posterior as its prior.")
ask_option = click.option(
    "--ask",
    multiple=True,
    metavar="[NAME=]EXPRESSION",
    help="Also answer this, as in 'arm[drug] + 12 * arm[drug]:week < 0'. May be repeated.",
)
back_transform_option = click.option(
    "--back-transform", is_flag=True, help="For a response such as log(y), answer on the scale of y."
)
by_option = click.option("--by", default="", metavar="VALUE", help="Which posterior, if the model has many.")

_FILE_ENDINGS = (".rvgal", ".toml", ".csv", ".tsv", ".jsonl", ".parquet", ".xlsx")
_PAPER = {
    "S": ("--s", "Method paper: draws of the parameters."),
    "S_alpha": ("--s-alpha", "Method paper: draws of a group's effects."),
    "n_damp": ("--n-damp", "Method paper: how many groups are damped."),
    "K": ("--k", "Method paper: steps for each of those."),
    "seed": ("--seed", "Method paper: the random seed."),
}


def method_options(function: Callable[..., Any]) -> Callable[..., Any]:
    """Add --method and the paper's settings, and pass `override`, which applies them to a model."""

    @wraps(function)
    def with_override(*args: Any, method: str | None, **kwargs: Any) -> Any:
        given = {name: value for name in _PAPER if (value := kwargs.pop(name)) is not None}

        def override(spec: "ModelSpec") -> "ModelSpec":
            spec = spec.replace(method=method) if method else spec
            if given and spec.method != "paper":
                raise click.UsageError(f"{_PAPER[next(iter(given))][0]} applies only with --method paper.")
            return spec.replace(paper=spec.paper.model_dump() | given) if given else spec

        return function(*args, override=override, **kwargs)

    command: Callable[..., Any] = with_override
    for name, (flag, text) in reversed(_PAPER.items()):
        command = click.option(flag, name, type=int, help=text)(command)
    return method_option(command)


def open_model(source: str, kafka: "KafkaSettings", device: str) -> "Model":
    """A file from `fit --save`, or else the name of a running model."""
    with lasting_imports():
        from rvgal import Model

    if Path(source).is_file() or source.lower().endswith(_FILE_ENDINGS) or "/" in source:
        return Model.load(source, device=device)
    return Model.from_kafka(source, kafka=kafka, device=device)
