"""Remake posteriors.json: `python -m benchmarks.references [NAME ...]`. Do so when a scenario or its prior changes."""

import json
import sys

from benchmarks.references import brute_force, nuts
from benchmarks.references.expected import POSTERIORS_FILE
from benchmarks.references.scenarios import FAMILIES, FITS, NO_REFERENCE, scenario


def main(names: list[str]) -> None:
    for name, prior in FITS:
        key = f"{name}/{prior}"
        if (name, prior) in NO_REFERENCE or (names and name not in names and key not in names):
            continue
        found = scenario(name)
        spec = found.spec(prior)
        if brute_force.applies(spec) and name not in FAMILIES:
            result = brute_force.sample(found, spec)
        else:
            result = nuts.sample(found, spec, 4000 if name in FAMILIES else 1200)
        stored = json.loads(POSTERIORS_FILE.read_text()) | {key: result}
        lines = (f"{json.dumps(each)}: {json.dumps(stored[each])}" for each in sorted(stored))
        POSTERIORS_FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        least = min(each["ess"] for each in result["parameters"])
        print(f"{key}: {result['method']}, least ESS {least}, R-hat {result.get('rhat', '-')}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
