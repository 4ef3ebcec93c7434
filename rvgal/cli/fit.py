"""`rvgal fit`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from rvgal.cli.file_options import data_argument, file_options
from rvgal.cli.model_options import ask_option, device_option, json_option, method_options, prior_option
from rvgal.cli.output import check_destination, print_summaries
from rvgal.cli.response_options import FAMILY_HELP, response_options
from rvgal.cli.startup import lasting_imports

if TYPE_CHECKING:
    from rvgal import ReadOptions
    from rvgal_model.spec import ModelSpec


@click.command()
@data_argument
@click.option("--model", "model_file", metavar="FILE", help="A model file, as `rvgal init` prints.")
@click.option("--formula", help="Instead of a model file, as in lme4: 'y ~ x + (1 | group)'.")
@click.option("--family", help=f"With --formula: {FAMILY_HELP}")
@response_options
@click.option("--save", metavar="FILE", help="Also save the fit, for `effects`, `predict` and `report`.")
@click.option("--report", metavar="FILE", help="Also write an HTML report.")
@ask_option
@json_option
@prior_option
@method_options
@device_option
@file_options
def command(
    data: tuple[str, ...],
    model_file: str | None,
    formula: str | None,
    family: str | None,
    response: dict[str, Any],
    save: str | None,
    report: str | None,
    ask: tuple[str, ...],
    as_json: bool,
    as_prior: bool,
    override: "Callable[[ModelSpec], ModelSpec]",
    device: str,
    reading: "ReadOptions",
) -> None:
    """Fit a model to a file, with no broker.

    DATA is one or more files (CSV, JSON, Parquet, Excel, SAS, Stata or SPSS, compressed or not), or - for standard
    input.
    """
    if bool(model_file) == bool(formula or family or response) or bool(formula) != bool(family):
        raise click.UsageError("Give either --model, or --formula and --family.")
    if as_prior and as_json:
        raise click.UsageError("--as-prior prints a model file. Leave out --json.")
    check_destination(save, *data, model_file)
    check_destination(report, *data, model_file, save)
    from rvgal_model.questions import named
    from rvgal_model.spec import load_model
    from rvgal_tables import model_from_data, rereadable

    with rereadable(data) as source:
        spec = model_from_data(source, formula, family, reading, **response) if formula and family else None
        spec = override(spec or load_model(model_file or ""))
        spec = spec.replace(questions=spec.settings.questions | named(ask)) if ask else spec
        if report and spec.by:
            raise click.UsageError("This model has many posteriors. Use --save, then `rvgal report FILE --by VALUE`.")
        if as_prior and spec.by:
            raise click.UsageError("This model has many posteriors, and --as-prior takes one. Fit its rows alone.")
        with lasting_imports():
            from rvgal import Model

        model = Model.from_data(spec, source, device=device, options=reading, trace=bool(save or report))
    if save:
        model.save(save)
    if report:
        model.report(report)
    summaries = [model.summary(by=by) for by in model.by_values]
    if as_prior:
        for warning in summaries[0].warnings:
            click.echo(f"Warning: {warning}", err=True)
        click.echo(summaries[0].as_prior().encode(), nl=False)
        return
    if spec.by and not as_json:
        for summary in summaries:
            print_summaries([summary], single=True, as_json=False)
            click.echo()
    print_summaries(summaries, single=not spec.by, as_json=as_json)
