import sys

import pytest

import rvgal
from tests.support.cases import SLEEPSTUDY, gap
from tests.support.studies import new_model, study


@pytest.fixture(scope="module")
def summary():
    return rvgal.Model(SLEEPSTUDY.model).update(SLEEPSTUDY.data).summary()


def test_a_summary_is_a_mapping_that_prints_as_a_table(summary):
    assert list(summary.values()) == summary.parameters
    assert "days" in summary and "weeks" not in summary and 0 not in summary
    with pytest.raises(KeyError, match="Did you mean 'days'"):
        summary["day"]
    assert str(summary).startswith("sleepstudy: 18 groups, 180 observations, settled")
    assert all(name in str(summary) for name in summary)


def test_draws_are_seeded_and_agree_with_the_table(summary):
    draws = summary.sample(20_000, seed=1)
    for name, parameter in summary.items():
        assert draws[name].mean() == pytest.approx(parameter.mean, abs=0.04 * parameter.sd)
        assert draws[name].std() == pytest.approx(parameter.sd, rel=0.04)
    assert (summary.sample(20_000, seed=1)["days"] == draws["days"]).all()
    with pytest.raises(rvgal.RvgalError, match="at least one draw"):
        summary.sample(0)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_gets_four_chains_of_every_parameter(summary):
    posterior = summary.to_arviz(1000, seed=0).posterior
    assert list(posterior.data_vars) == list(summary)
    assert dict(posterior.sizes) == {"chain": 4, "draw": 250}
    assert float(posterior["days"].mean()) == pytest.approx(summary["days"].mean, abs=0.15 * summary["days"].sd)


def test_without_arviz_the_error_says_how_to_get_it(summary, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(rvgal.RvgalError, match="pip install arviz"):
        summary.to_arviz()


@pytest.mark.parametrize("formula", ["y ~ x + (1 | g)", "y ~ scale(x) + item + (1 | g/part)"])
def test_half_the_groups_as_prior_for_the_rest_is_near_the_whole_fit(formula, tmp_path):
    data = study(groups=400)
    model = rvgal.Model.from_formula(formula, "gaussian", data).update(data[:1200])
    (tmp_path / "next.toml").write_text(model.summary().as_prior())
    following = rvgal.Model(tmp_path / "next.toml")
    assert gap(following.summary().to_dict(), model.summary().to_dict()) < 1e-6
    assert gap(following.update(data[1200:]).summary().to_dict(), model.update(data[1200:]).summary().to_dict()) < 0.25


def test_a_crossed_posterior_can_be_a_prior(tmp_path):
    first = new_model("y ~ x + (1 | g) + (1 | item)").update(study()).summary()
    (tmp_path / "next.toml").write_text(first.as_prior())
    second = rvgal.Model(tmp_path / "next.toml").update(study(seed=1)).summary()
    assert second.settled and second["x"].sd < 0.8 * first["x"].sd
