"""`python -m benchmarks.accuracy`, or `python benchmarks/accuracy`."""

import sys
from pathlib import Path

import click

if not __package__:
    sys.path[0] = str(Path(__file__).resolve().parents[2])

from benchmarks.accuracy import calibration, hard_data, intervals, orders, ranks
from benchmarks.accuracy.cases import ROOT, Case, load_cases

cases_option = click.option(
    "--cases",
    "folder",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="A folder of cases, each a folder with data.csv, model.toml and reference.json. Default: the bundled ones.",
)


def _cases(folder: Path | None) -> list[Case]:
    if not (cases := load_cases(folder)):
        raise click.UsageError(f"No folder in {folder} has a reference.json.")
    return cases


@click.group(invoke_without_command=True)
@cases_option
@click.pass_context
def main(context: click.Context, folder: Path | None) -> None:
    """Print cases by orders by methods as Markdown. Exits 1 if method adaptive fails a cell."""
    if context.invoked_subcommand is None:
        context.exit(not orders.print_table(_cases(folder)))
    context.obj = folder


@main.command()
@click.option("--sets", type=click.IntRange(1), default=200, show_default=True, help="Data sets for each design.")
@click.option("--derived-priors", is_flag=True, help="Use the priors of `rvgal init`, not the paper's.")
@click.option("--design", type=click.Choice(["linear", "logistic", "poisson"]), help="Only this one.")
def coverage(sets: int, derived_priors: bool, design: str | None) -> None:
    """How often 95% intervals cover the truth. Exits 1 if a fixed effect's share is outside 92% to 98%."""
    sys.exit(not intervals.print_table(sets, derived_priors, design))


@main.command()
@click.option("--sets", type=click.IntRange(1), default=300, show_default=True)
def diagnostics(sets: int) -> None:
    """Count right and wrong answers on random small data sets, with and without warnings."""
    calibration.print_table(sets)


@main.command(name="ranks")
@click.option("--sets", type=click.IntRange(20), default=200, show_default=True, help="Data sets for each family.")
def rank_table(sets: int) -> None:
    """Simulation-based calibration with five groups. Exits 1 if a parameter's ranks are not uniform."""
    sys.exit(not ranks.print_table(sets))


@main.command()
def hard() -> None:
    """Simulated hard data, families and designs against their stored references, with the warnings that they get."""
    hard_data.print_table()


@main.command()
@cases_option
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), default=ROOT / "benchmarks" / "out")
@click.option("--repeats", type=click.IntRange(2), default=5, show_default=True, help="Seeds for each setting.")
@click.pass_obj
def paper(outer_folder: Path | None, folder: Path | None, out: Path, repeats: int) -> None:
    """Plot the paper's studies: posteriors, trajectories with and without damping, spread against S and S_alpha."""
    from benchmarks.accuracy import studies  # the tables do without matplotlib

    studies.run(_cases(folder or outer_folder), out, repeats)
    print(f"\nThe plots are in {out}.")


if __name__ == "__main__":
    main()
