from rvgal_consumer.ops.metrics import PosteriorSeries

PARAMETER = {"name": "Intercept", "mean": 0.0, "sd": 1.0, "lower": -2.0, "upper": 2.0}
POSTERIOR = {"groups": 1, "observations": 2, "frozen_groups": 0, "settled": True, "diagnostics": []}


def test_the_cap_leaves_out_whole_posteriors_and_models_without_by_last():
    collector = PosteriorSeries(most_series=30)  # nine series a posterior
    places = [("a", f"site {number}") for number in range(100)] + [("z", "")]
    collector.published = dict.fromkeys(places, POSTERIOR | {"method": "adaptive", "parameters": [PARAMETER]})
    *shown, omitted = (sample for family in collector.collect() for sample in family.samples)
    assert (len(shown), omitted.name, omitted.value) == (27, "rvgal_omitted_posteriors", 98)
    assert {sample.labels["by"] for sample in shown} == {"", "site 0", "site 1"}
