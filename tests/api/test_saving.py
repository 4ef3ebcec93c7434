import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

from rvgal import Model, RvgalError
from tests.support.cases import gap
from tests.support.studies import everything, new_model, study

DATA = study()
SAMPLES = Path(__file__).parent / "samples"
KINDS = {
    "plain": {},
    "row ids": {"row_id": "visit"},
    "frozen": {"limits": {"kept_rows": 50}},
    "condensed": {"limits": {"group_rows": 3}},
    "window": {"time": "visit", "window": 3},
    "nested": {"formula": "y ~ x + (1 | g/part)"},
    "crossed": {"formula": "y ~ x + (1 | g) + (1 | item)"},
    "by": {"by": "site"},
    "paper": {"method": "paper", "paper": {"S": 20, "S_alpha": 20}},
    "binary": {"formula": "part ~ x + (1 | g)", "family": "bernoulli"},
}


def tolerance(model):
    """Crossed factors' variances are not stored, but found again by an iteration that starts elsewhere."""
    return 1e-3 if model._spec.design.crossed else 1e-6


def assert_same(model, other):
    for found, wanted in zip(everything(model), everything(other), strict=True):
        assert gap(found, wanted) < tolerance(model)
        assert found["log_marginal_likelihood"] == pytest.approx(wanted["log_marginal_likelihood"], abs=0.002)
        assert bool(found["refinement"]) == bool(wanted["refinement"])
        inexact = dict.fromkeys(("parameters", "log_marginal_likelihood", "refinement"))
        assert found | inexact == wanted | inexact


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize("kind", KINDS)
def test_a_loaded_model_goes_on_like_the_original(kind, tmp_path):
    model = new_model(**KINDS[kind]).update(DATA[:60]).update(DATA[60:120])
    everything(model)  # so that its refinement is saved too
    model.save(tmp_path / "fit.rvgal")
    loaded = Model.load(tmp_path / "fit.rvgal")
    assert_same(loaded, model)
    by = model.by_values[0]
    assert loaded.summary(by=by).history == model.summary(by=by).history
    rest = DATA[120 if kind == "paper" else 117 :]
    for each in (model, loaded):
        each.update(rest.assign(visit=rest.visit + 1))
    assert_same(loaded, model)
    if kind != "paper":
        found, wanted = ({e["group"]: e["mean"] for e in each.effects(by=by)} for each in (loaded, model))
        assert found == pytest.approx(wanted, abs=tolerance(model))


@pytest.mark.parametrize("kind", ["plain", "by", "crossed", "paper"])
def test_a_model_without_rows_can_be_saved(kind, tmp_path):
    new_model(**KINDS[kind]).save(tmp_path / "empty.rvgal")
    assert_same(Model.load(tmp_path / "empty.rvgal").update(DATA), new_model(**KINDS[kind]).update(DATA))


@pytest.mark.parametrize(("kind", "message"), [("frozen", "counted and then frozen"), ("paper", "group once|frozen")])
def test_a_loaded_model_remembers_what_was_frozen(kind, message, tmp_path):
    new_model(**KINDS[kind]).update(DATA, id="all").save(tmp_path / "fit.rvgal")
    with pytest.raises(RvgalError, match=message):
        Model.load(tmp_path / "fit.rvgal").update(DATA[:6], id="all")


def test_format_1_loads_for_ever():
    """Never write this sample again: it stands for users' files. It is nested, crossed and partly frozen."""
    model, wanted = Model.load(SAMPLES / "format-1.rvgal"), json.loads((SAMPLES / "format-1.json").read_text())
    found = model.summary().to_dict()
    assert gap(found, wanted) < 0.02
    assert all(found[key] == wanted[key] for key in ("groups", "observations", "frozen_groups", "digest"))
    assert {effect["group"] for effect in model.effects("g11", "i0")} == {"g11", "g11:0", "g11:1", "i0"}
    assert model.forget("g11", record=0).summary().observations == wanted["observations"] - 1


@pytest.mark.parametrize("name", ["series", "ordinal"])
def test_format_2_loads_for_ever(name):
    """Nor these. They are refined and mostly condensed, and `next` holds what they gave after one more row."""
    model = Model.load(SAMPLES / f"format-2-{name}.rvgal")
    wanted = json.loads((SAMPLES / f"format-2-{name}.json").read_text())
    for found, then in ((model.summary(), wanted["saved"]), (model.update([wanted["row"]]).summary(), wanted["next"])):
        assert gap(found.to_dict(), then) < 0.1
        assert all(found.to_dict()[key] == then[key] for key in ("groups", "observations", "condensed_rows", "digest"))


def test_damage_is_refused_or_harmless(tmp_path):
    whole, path = (SAMPLES / "format-1.rvgal").read_bytes(), tmp_path / "fit.rvgal"
    wanted, places = everything(Model.load(SAMPLES / "format-1.rvgal")), np.random.default_rng(0)
    spots = [*places.integers(0, len(whole), 20), *range(len(whole) - 160, len(whole), 2)]
    for content in (
        b"",
        b"g,x,y\n",
        whole[:-30],
        *(whole[:at] + bytes([whole[at] ^ 65]) + whole[at + 1 :] for at in spots),
    ):
        path.write_bytes(content)
        try:
            assert everything(Model.load(path)) == wanted
        except RvgalError as error:
            assert "fit.rvgal is not a saved rvgal model, or is damaged" in str(error)


def test_an_array_whose_header_is_damaged_is_refused(tmp_path):
    """Narrower items would end the read before the checksum is compared."""
    frame = [{"g": row % 50, "y": row % 7} for row in range(3000)]
    Model.from_formula("y ~ 1 + (1 | g)", "gaussian", frame).update(frame).save(path := tmp_path / "fit.rvgal")
    whole = path.read_bytes()
    path.write_bytes(whole.replace(b"<u8", b"<u4", 1))
    assert path.read_bytes() != whole
    with pytest.raises(RvgalError, match="is damaged"):
        Model.load(path)


def test_newer_and_missing_files_are_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "newer.rvgal", "w") as archive:
        archive.writestr("index.json", '{"format": 3}')
    with pytest.raises(RvgalError, match="Upgrade rvgal"):
        Model.load(tmp_path / "newer.rvgal")
    with pytest.raises(RvgalError, match=r"Cannot read .*absent"):
        Model.load(tmp_path / "absent")


def test_a_failed_save_leaves_the_last_good_file_and_its_permissions(tmp_path, monkeypatch):
    model, path = new_model().update(DATA), tmp_path / "fit.rvgal"
    path.touch(0o600)
    model.save(path)
    good = path.read_bytes()

    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "save", full)
    with pytest.raises(RvgalError, match=r"Cannot write .*No space left"):
        model.save(path)
    assert (list(tmp_path.iterdir()), path.read_bytes(), path.stat().st_mode & 0o777) == ([path], good, 0o600)
