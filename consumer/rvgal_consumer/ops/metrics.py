"""Prometheus metrics. Only a posterior's publisher exports its series, so several workers draw one line."""

import time
from collections.abc import Iterator, Mapping

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from rvgal_consumer.ingest.work import SKIPS, Work
from rvgal_engine.live_model import LiveModel
from rvgal_model.methods import METHODS
from rvgal_schemas.records.outputs import REASONS, Posterior

SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 120)
STATISTICS = {"mean": "mean", "sd": "standard deviation", "lower": "2.5% quantile", "upper": "97.5% quantile"}
TOTALS = {
    "groups": "Groups in the posterior.",
    "observations": "Rows in the posterior.",
    "frozen_groups": "Groups whose rows are no longer kept.",
    "condensed_rows": "Rows that only a stand-in holds.",
    "condensing_error": "Sds by which stand-ins are expected to move a mean.",
    "settled": "1 if a further pass would change nothing that matters.",
    "effective_draws": "What the refined posterior's weighted draws are worth; 0 if it is the Gaussian.",
    "log_marginal_likelihood": "The log density of the rows under the model and its prior.",
    "warnings": "Diagnostics that are warnings.",
}


class PosteriorSeries(Collector):
    """The last committed posteriors, as many as fit in `most_series`."""

    def __init__(self, most_series: int) -> None:
        self.most_series = most_series
        self.published: dict[tuple[str, str], Posterior] = {}

    def collect(self) -> Iterator[GaugeMetricFamily]:
        labels = ["model", "by"]
        statistics = {
            name: GaugeMetricFamily(f"rvgal_parameter_{name}", f"Posterior {words}.", labels=[*labels, "parameter"])
            for name, words in STATISTICS.items()
        }
        questions = {
            name: GaugeMetricFamily(
                f"rvgal_question_{name}", f"A question's posterior {words}.", labels=[*labels, "question"]
            )
            for name, words in (STATISTICS | {"probability": "probability"}).items()
        }
        totals = {name: GaugeMetricFamily(f"rvgal_{name}", words, labels=labels) for name, words in TOTALS.items()}
        room, omitted = self.most_series, 0
        # Models without `by` come first, so that one with thousands of values cannot crowd them out.
        for place, posterior in sorted(self.published.copy().items(), key=lambda item: item[0][::-1]):
            answers = [
                (family, answer["name"], value)
                for answer in posterior.get("answers", ())
                for name, family in questions.items()
                if isinstance(value := answer.get(name), float)
            ]
            series = len(STATISTICS) * len(posterior["parameters"]) + len(TOTALS) + len(answers)
            if series > room:
                omitted += 1
                continue
            room -= series
            refinement = posterior["details"]["refinement"]
            values = {
                **posterior,
                **posterior["details"],
                "effective_draws": refinement["effective_draws"] if refinement else 0,
                "warnings": sum(found["warning"] for found in posterior["diagnostics"]),
            }
            for name, family in totals.items():
                if values[name] is not None and (name != "settled" or METHODS[posterior["method"]].keeps_rows):
                    family.add_metric(place, float(values[name]))  # type: ignore[arg-type]
            for parameter in posterior["parameters"]:
                for name, family in statistics.items():
                    family.add_metric([*place, parameter["name"]], parameter[name])  # type: ignore[literal-required]
            for family, question, value in answers:
                family.add_metric([*place, question], value)
        yield from (*statistics.values(), *questions.values(), *totals.values())
        yield GaugeMetricFamily("rvgal_omitted_posteriors", "Posteriors left out by the cap on series.", omitted)


class Metrics:
    def __init__(self, models: list[str], most_series: int) -> None:
        self.registry = registry = CollectorRegistry()
        self.posteriors = PosteriorSeries(most_series)
        registry.register(self.posteriors)
        ProcessCollector(namespace="rvgal", registry=registry)

        def counter(name: str, words: str, label: str | None = "model") -> Counter:
            made = Counter(f"rvgal_{name}", words, [label] if label else [], registry=registry)
            for value in {"model": models, "reason": REASONS}.get(label or "", ()):
                made.labels(value)  # a series that starts at zero shows its first increase
            return made

        def histogram(name: str, words: str, *labels: str) -> Histogram:
            return Histogram(f"rvgal_{name}_seconds", words, labels, buckets=SECONDS, registry=registry)

        def gauge(name: str, words: str, *labels: str) -> Gauge:
            return Gauge(f"rvgal_{name}", words, labels, registry=registry)

        self.update_latency = histogram("update_latency", "From reading a batch to committing it.", "model")
        self.record_age = histogram("record_age", "Age of a batch's first record when it was committed.")
        self.restore_duration = histogram("restore_duration", "Time taken by a restore.")
        self.records = counter("records", "Records applied and committed.")
        self.rows = counter("rows", "Rows in those records.")
        self.late_rows = counter("late_rows", "Rows that arrived already out of the window.")
        self.damped_steps = counter("damped_steps", "Update steps that damping shortened.")
        self.revisits = counter("revisits", "Completed revisits of the kept groups.")
        self.moved = counter("moved_records", "Records sent on to their group's partition.")
        self.skipped = Counter(
            "rvgal_skipped_rows", "Rows left out on purpose.", ["model", "reason"], registry=registry
        )
        self.rejected = counter("rejected_records", "Records sent to the rejected topic.", "reason")
        self.commits = counter("commits", "Committed transactions.", None)
        self.aborts = counter("aborts", "Transactions that failed, each followed by a restore.", None)
        self.restores = counter("restores", "Completed restores.", None)
        self.ready = gauge("ready", "1 once the assigned partitions are restored.")
        self.kept_rows = gauge("kept_rows", "Rows in this worker's memory.", "model")
        self.returned_groups = gauge("returned_groups", "Frozen groups that came back, on these partitions.", "model")
        self.evicted_rows = gauge("evicted_rows", "Rows that left the window early, on these partitions.", "model")
        for model in models:
            self.update_latency.labels(model)
            for reason in SKIPS:
                self.skipped.labels(model, reason)

    def count_commit(
        self, models: Mapping[str, LiveModel], work: Work, published: list[Posterior], seconds: float
    ) -> None:
        self.commits.inc()
        self.posteriors.published |= {(posterior["model"], posterior["by"]): posterior for posterior in published}
        if work.first_timestamp is not None:
            self.record_age.observe(max(0, time.time() - work.first_timestamp / 1000))
        for name, model in models.items():
            if work.records[name]:
                self.update_latency.labels(name).observe(seconds)
            self.count_model(model, work.records[name], work.rows[name], work.late_rows[name])
            self.moved.labels(name).inc(work.moved[name])
            for reason in SKIPS:
                self.skipped.labels(name, reason).inc(work.skipped[name, reason])
        for reason, *_ in work.rejected:
            self.rejected.labels(reason).inc()

    def count_model(self, model: LiveModel, records: int, rows: int, late_rows: int) -> None:
        """After a commit. The model's own counters are read and cleared."""
        name, posteriors = model.spec.name, model.posteriors
        self.records.labels(name).inc(records)
        self.rows.labels(name).inc(rows)
        self.late_rows.labels(name).inc(late_rows)
        self.damped_steps.labels(name).inc(posteriors.damped_steps)
        self.revisits.labels(name).inc(model.revisits.completed)
        posteriors.damped_steps = model.revisits.completed = 0
        own = posteriors.shares.table[posteriors.shares["local"]]
        self.kept_rows.labels(name).set(model.kept_rows)
        self.returned_groups.labels(name).set(own["returned_groups"].sum())
        self.evicted_rows.labels(name).set(own["evicted_rows"].sum())
