"""`python -m benchmarks.families`."""

import json
import sys
import time

import click

import rvgal
from benchmarks.families.cases import CASES, REFERENCES
from benchmarks.references.expected import misses


@click.group()
def main() -> None:
    pass


@main.command()
@click.argument("part", default="")
def accuracy(part: str) -> None:
    """Each simulated case whose name holds PART, against its stored NUTS posterior."""
    failed = False
    for case in (each for each in CASES if part in each.name):
        frame, start = case.frame(), time.process_time()
        summary = rvgal.Model(case.spec()).update(frame).summary()
        seconds, found = time.process_time() - start, misses(summary, case.reference())
        holds = summary.settled and all(miss.within(case.bounds) for miss in found)
        worst, ratios = max(found, key=lambda miss: miss.error), [miss.ratio for miss in found]
        print(
            f"| {case.name} | {worst.error:.2f} ({worst.name}) | {min(ratios):.2f} to {max(ratios):.2f} "
            f"| {seconds:.2f} s | {'ok' if holds else 'FAILS' if summary.settled else 'UNSETTLED'} |"
        )
        failed |= not holds
    sys.exit(failed)


@main.command()
@click.argument("part", default="")
@click.option("--draws", default=2000, show_default=True, help="In each chain.")
def references(part: str, draws: int) -> None:
    """Run NUTS again for the cases whose names hold PART, and store the results. Needs NumPyro."""
    from benchmarks.families.nuts import sample

    for case in (each for each in CASES if part in each.name):
        found = sample(case, draws)
        stored = (json.loads(REFERENCES.read_text()) if REFERENCES.exists() else {}) | {case.name: found}
        lines = (f"{json.dumps(each.name)}: {json.dumps(stored[each.name])}" for each in CASES if each.name in stored)
        REFERENCES.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        print(
            case.name, found["divergences"], found["rhat"], min(each["ess"] for each in found["parameters"]), flush=True
        )


if __name__ == "__main__":
    main()
