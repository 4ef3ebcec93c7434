"""`python -m benchmarks.families`."""

import json
import sys
import time
from pathlib import Path

import click
import pandas as pd

import rvgal
from benchmarks.families import checks, peers
from benchmarks.families.cases import CASES, REFERENCES, Case
from benchmarks.references.expected import misses
from rvgal_model.spec import load_model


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
@click.option("--draws", default=2000, show_default=True)
def references(part: str, draws: int) -> None:
    """Run NUTS for the cases whose names hold PART, or else for those with no stored result. Needs NumPyro."""
    from benchmarks.families.nuts import sample

    stored = json.loads(REFERENCES.read_text())
    for case in [each for each in CASES if (part in each.name if part else each.name not in stored)]:
        stored[case.name] = found = sample(case, draws)
        lines = (f"{json.dumps(each.name)}: {json.dumps(stored[each.name])}" for each in CASES if each.name in stored)
        REFERENCES.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        print(
            case.name, found["divergences"], found["rhat"], min(each["ess"] for each in found["parameters"]), flush=True
        )


@main.command("checks")
@click.argument("part", default="")
@click.option("--sets", default=200, show_default=True, help="Data sets of 600 rows for each line.")
def check_rates(part: str, sets: int) -> None:
    """How often each check of fit warns. Fails under 90% of clear misfits, or from 2% of right models."""
    failed = False
    print(f"| Model | Truth | {' | '.join(checks.CODES)} |")
    for trial in (each for each in (*checks.MISFITS, *checks.RIGHT) if part in " ".join(each) + (each.code or "right")):
        counts = trial.tally(sets)
        rates = " | ".join(f"{counts[code] / sets:.1%}" for code in checks.CODES)
        print(f"| {trial.fitted} {trial.term} | {trial.truth or 'the same'} | {rates} |", flush=True)
        failed |= counts[trial.code] < 0.9 * sets if trial.code else max(counts.values(), default=0) >= 0.02 * sets
    sys.exit(failed)


@main.command("peers")
@click.argument("folders", nargs=-1, type=click.Path(exists=True, file_okay=False, path_type=Path))
def against_r(folders: tuple[Path, ...]) -> None:
    """Against glmmTMB or clmm: on FOLDERS that hold data.csv and model.toml, or else on simulated data. Needs R."""
    families = ("student_t", "gamma", "beta", "ordinal", "zero_inflated_negative_binomial")
    given = [(load_model(each / "model.toml"), pd.read_csv(each / "data.csv")) for each in folders]
    failed = False
    for spec, frame in given or [(Case(family).spec(), Case(family).frame()) for family in families]:
        gap, ours, theirs = peers.compare(spec, frame)
        print(f"| {spec.name}, {spec.family} | {gap:.2f} se | {ours:.2f} s | {theirs:.2f} s |", flush=True)
        failed |= not gap <= 0.25 or ours > theirs
    sys.exit(failed)


if __name__ == "__main__":
    main()
