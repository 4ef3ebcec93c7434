"""`python -m benchmarks.speed [NAME ...]` prints the table of docs/performance.md."""

import os
import sys
from contextlib import ExitStack
from fnmatch import fnmatch
from functools import cache
from pathlib import Path

import click


@click.command()
@click.argument("patterns", metavar="[NAME]...", nargs=-1)
@click.option("--list", "listing", is_flag=True, help="Print the names, and run nothing.")
@click.option("--quick", is_flag=True, help="One turn at about a hundredth of the size. Targets do not count.")
@click.option(
    "--cases",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    multiple=True,
    help="A folder of data sets that are not bundled. Can be repeated.",
)
@click.option("--quix-python", default=sys.executable, help="A Python that has quixstreams.")
@click.option("--device", type=click.Choice(["auto", "cpu", "cuda"]), default="cpu")
@click.option("--repeats", type=click.IntRange(1), help="Turns of each side, in place of each benchmark's own number.")
@click.option("--bootstrap-servers", help="Use this Kafka instead of starting one.")
def main(
    patterns: tuple[str, ...],
    listing: bool,
    quick: bool,
    cases: tuple[Path, ...],
    quix_python: str,
    device: str,
    repeats: int | None,
    bootstrap_servers: str | None,
) -> None:
    """Time rvgal beside its peers, with one compute thread for each. A NAME may hold `*`; none means all.

    Exits 1 if a target is missed, an answer is wrong, or a benchmark cannot be run.
    """
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"):
        os.environ[variable] = "1"
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
    # The libraries read those variables as they load.
    from benchmarks.accuracy.cases import table_head, table_row
    from benchmarks.speed.catalogue import BENCHMARKS
    from benchmarks.speed.measure import Failed, NotRun, Setup
    from rvgal import RvgalError
    from rvgal.broker import LocalBroker

    for pattern in patterns:
        if not any(fnmatch(name, pattern) for name in BENCHMARKS):
            raise click.UsageError(f"No benchmark is named {pattern!r}. --list prints the names.")
    names = [name for name in BENCHMARKS if any(fnmatch(name, pattern) for pattern in patterns or "*")]
    if listing:
        click.echo("\n".join(names))
        return
    passed = True
    table_head("Name", "Work", "rvgal", "Against", "Its cost", "Median ratio (range)", "Target")
    with ExitStack() as stack:
        servers = cache(lambda: bootstrap_servers or stack.enter_context(LocalBroker()).bootstrap_servers)
        setup = Setup(cases, device, repeats or 0, quick, quix_python, servers)
        for name in names:
            try:
                for row in BENCHMARKS[name](setup):
                    *cells, verdict = row.cells()
                    table_row(f"`{name}`", *cells, "" if quick else verdict)
                    passed &= quick or row.met
            except (NotRun, Failed, RvgalError, TimeoutError) as error:
                reason = " ".join(str(error).split()).replace("|", "\\|")
                verdict = "**not run**" if isinstance(error, NotRun) else "**failed**"
                table_row(f"`{name}`", reason, "", "", "", "", verdict)
                passed = False
    sys.exit(not passed)


if __name__ == "__main__":
    main()
