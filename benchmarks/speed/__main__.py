"""`python -m benchmarks.speed` prints the table, and exits 1 if a target is missed."""

import gc
import os
import sys
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import click

ALONE = ("fits", "peers", "cold", "absorb", "many", "growth", "memory")
ON_KAFKA = ("throughput", "freezing", "long", "latency")


@click.command()
@click.option("--cases", type=click.Path(exists=True, path_type=Path), help="A folder of further data sets.")
@click.option("--device", type=click.Choice(["auto", "cpu", "cuda"]), default="cpu")
@click.option("--only", type=click.Choice([*ALONE, *ON_KAFKA]), multiple=True, help="Run only these.")
@click.option("--repeats", default=5, help="Runs of each side; the longest benchmarks take at most three.")
@click.option("--scale", default=1.0, help="Shrink the simulated streams, for a quick look.")
@click.option("--bootstrap-servers", default="", help="Use this Kafka instead of starting one.")
def main(
    cases: Path | None, device: str, only: tuple[str, ...], repeats: int, scale: float, bootstrap_servers: str
) -> None:
    """Time rvgal beside its peers, with one compute thread for each."""
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"):
        os.environ[variable] = "1"
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
    from benchmarks.speed import fits, memory, scaling, streaming
    from benchmarks.speed.measure import HEADER, Setup
    from rvgal import RvgalError
    from rvgal.broker import LocalBroker
    from rvgal_consumer.ops.logs import configure_logging
    from rvgal_engine.posterior.layout import require_device

    try:
        require_device(device)
    except RvgalError as error:
        raise click.ClickException(str(error)) from None
    configure_logging("error")
    gc.freeze()  # as `rvgal worker` does; the bare loop gains alike
    gc.set_threshold(200_000)
    benchmarks = {
        "fits": fits.against_glmm,
        "peers": fits.against_slow_peers,
        "cold": fits.cold_start,
        "absorb": scaling.absorb,
        "many": scaling.many_posteriors,
        "growth": scaling.growth,
        "memory": memory.memory,
        "throughput": streaming.throughput,
        "freezing": streaming.freezing,
        "long": streaming.long_groups,
        "latency": streaming.latency,
    }
    setup, met = Setup(cases, device, repeats, scale, bootstrap_servers), True
    print(HEADER)
    with ExitStack() as stack:
        for name in only or benchmarks:
            if name in ON_KAFKA and not setup.bootstrap_servers:
                setup = replace(setup, bootstrap_servers=stack.enter_context(LocalBroker()).bootstrap_servers)
            for row in benchmarks[name](setup):
                print(row.markdown(), flush=True)
                met &= row.met
    sys.exit(not met)


if __name__ == "__main__":
    main()
