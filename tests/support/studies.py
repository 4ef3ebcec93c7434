"""A small simulated study for the tests of the Python API and the commands."""

import json

import numpy as np
import pandas as pd
from click.testing import CliRunner

import rvgal
from rvgal.cli import main
from rvgal_consumer.options import WorkerOptions
from rvgal_consumer.worker import Worker
from rvgal_model.spec import build_model
from tests.support import environment


def study(groups=30, rows=6, seed=0):
    """y = 1 + 2x + effects of the group, of its `part` and of the `item`, + noise."""
    random = np.random.default_rng(seed)
    group, visit = np.divmod(np.arange(groups * rows), rows)
    x, part, item = random.normal(size=len(group)), visit % 2, random.integers(0, 5, len(group))
    y = 1 + 2 * x + random.normal(0, 2, groups)[group] + random.normal(0, 0.5, len(group))
    y += random.normal(0, 0.7, (groups, 2))[group, part] + np.linspace(-1, 1, 5)[item]
    labels = {"g": [f"g{each}" for each in group], "item": [f"i{each}" for each in item]}
    return pd.DataFrame({**labels, "part": part, "site": group % 2 + 1, "visit": visit, "x": x, "y": y})


def new_model(formula="y ~ x + (1 | g)", family="gaussian", **settings):
    return rvgal.Model(build_model({"name": "study", "formula": formula, "family": family, **settings}))


def everything(model):
    """Each of a model's posteriors, as JSON would have it."""
    return [model.summary(by=by).to_dict() for by in model.by_values]


def invoke(*args, kafka=None, input=None, code=0):
    """Run a command in this process. An exception that would have been a traceback fails the test."""
    result = CliRunner().invoke(main, list(map(str, args)), input, environment(kafka), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def strict_json(text):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON.")

    return json.loads(text, parse_constant=refuse)


def work(kafka, model):
    """Run a worker until it has settled on all that was sent."""
    Worker({model._spec.name: model._spec}, kafka, WorkerOptions(exit_when_idle=True)).run()


def publish(kafka, model, data):
    with rvgal.Producer(model._spec, kafka) as producer:
        producer.send(data)
    work(kafka, model)
