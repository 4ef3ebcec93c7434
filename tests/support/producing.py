"""Small models and files for the producer's tests, and a reading of what reached the broker."""

from rvgal_model.spec import build_model
from rvgal_schemas.kafka.log_reader import read_to_end
from rvgal_schemas.records.observation import OBSERVATION
from rvgal_tables import ReadOptions, read_rows


def model(formula, family="gaussian", **settings):
    return build_model({"name": "m", "formula": formula, "family": family, **settings})


def read_all(data, spec, options=None, **settings):
    columns = {}
    for chunk in read_rows(data, spec, options or ReadOptions(), **settings):
        for name, values in {**chunk.columns.labels, **chunk.columns.numbers}.items():
            columns.setdefault(name, []).extend(values)
    return columns


def write_rows(path, rows):
    """`rows` are (g, y) pairs, and x is zero."""
    path.parent.mkdir(exist_ok=True)
    path.write_text("g,x,y\n" + "".join(f"{group},0,{y}\n" for group, y in rows))
    return path


def landed(kafka):
    return [OBSERVATION.decode(message.value()) for message in read_to_end(kafka, kafka.topics.observations)]


def live_rows(kafka):
    """The sorted (group, y) pairs that are left once each record has been applied as its schema says."""
    groups = {}
    for record in landed(kafka):
        kept = groups.setdefault((record["by"], record["group"]), {})
        if record["action"] == "FORGET_GROUP":
            kept.clear()
        else:
            kept[record["id"]] = record["numbers"].get("y", [])
    return sorted((group, y) for (_, group), kept in groups.items() for values in kept.values() for y in values)
