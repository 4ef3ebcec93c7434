"""Every simulated scenario against its stored reference."""

from benchmarks.accuracy.cases import table_head, table_row
from benchmarks.accuracy.orders import describe
from benchmarks.references.expected import misses, stored_posterior
from benchmarks.references.scenarios import FITS, NO_REFERENCE, SCENARIOS, scenario
from rvgal import Model


def print_table() -> None:
    table_head("Data", "Derived priors", "Plain priors")
    for name in SCENARIOS:
        table_row(name, *(_cell(name, prior) if (name, prior) in FITS else "" for prior in ("derived", "plain")))


def _cell(name: str, prior: str) -> str:
    found = scenario(name)
    summary = Model(found.spec(prior), device="cpu").update(found.frame).summary()
    codes = dict.fromkeys(f"`{each['code']}`" for each in summary.to_dict()["diagnostics"] if each["warning"])
    known = (name, prior) not in NO_REFERENCE
    return " ".join([describe(misses(summary, stored_posterior(name, prior))) if known else "no reference", *codes])
