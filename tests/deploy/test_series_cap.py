from rvgal_consumer.ops.metrics import STATISTICS, TOTALS, PosteriorSeries

PARAMETER = {"name": "Intercept", "mean": 0.0, "sd": 1.0, "lower": -2.0, "upper": 2.0}
POSTERIOR = {"groups": 1, "observations": 2, "frozen_groups": 0, "settled": True, "diagnostics": []}
POSTERIOR["details"] = dict.fromkeys(TOTALS, 0) | {"refinement": None}
SERIES = len(STATISTICS) + len(TOTALS)


def test_the_cap_leaves_out_whole_posteriors_and_models_without_by_last():
    collector = PosteriorSeries(most_series=3 * SERIES + 1)
    places = [("a", f"site {number}") for number in range(100)] + [("z", "")]
    collector.published = dict.fromkeys(places, POSTERIOR | {"method": "adaptive", "parameters": [PARAMETER]})
    *shown, omitted = (sample for family in collector.collect() for sample in family.samples)
    assert (len(shown), omitted.name, omitted.value) == (3 * SERIES, "rvgal_omitted_posteriors", 98)
    assert {sample.labels["by"] for sample in shown} == {"", "site 0", "site 1"}
