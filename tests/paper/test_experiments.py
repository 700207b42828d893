"""The experiments with few runs. The results chapter checks them at the paper's size."""

import numpy as np
import pytest

import kslit
from kslit import paper
from kslit.paper import _experiments


def test_fewer_runs_are_the_first_of_more():
    few, more = paper.data("sde-chi2", 2), paper.data("sde-chi2", 3)
    assert more.positions.shape == (3, 21, 50, 2)
    np.testing.assert_array_equal(few.positions, more.positions[:2])


@pytest.mark.parametrize("name, method", [("2d-chi2", "velocities"), ("sde-chi1", "differences")])
def test_scores_are_those_of_the_public_functions(name, method):
    case, scored = paper.CASES[name], paper.result(name, runs=3)
    assert (scored.fit.method, len(scored.fit.knots)) == (method, case.knots)
    truth, learned = (
        kslit.simulate(model, case.starts(3), 0.2, 1e-4, 0.01, paper.SETTINGS.seed)
        for model in (case.model, case.model.replace(profile=scored.fit.profile))
    )
    np.testing.assert_array_equal(scored.learned_paths.positions, learned.positions)
    assert scored.err_traj == kslit.trajectory_error(learned, truth)
    assert scored.err_phi == kslit.profile_error(scored.fit.profile, case.model.profile, truth)


def test_continuous_scores_use_the_adaptive_scheme_and_the_learned_bandwidth():
    case, scored = (
        paper.CASES["2d-chi2"],
        paper.result("2d-chi2", "continuous-learned-bandwidth", 3),
    )
    truth, learned = (
        kslit.simulate(model, case.starts(3), 0.2, 1e-4, 0.01, scheme="adaptive")
        for model in (case.model, scored.fit.model())
    )
    assert scored.runs == 3 and "bandwidth_lower" in scored.fit.diagnostics
    assert scored.err_traj == kslit.trajectory_error(learned, truth)


def test_uniform_knots_are_as_many_as_the_adaptive_ones():
    adaptive, uniform = (paper.result("adaptive-2d", m, 2).fit for m in ("adaptive", "uniform"))
    np.testing.assert_allclose(
        uniform.knots, np.linspace(*adaptive.knots[[0, -1]], len(adaptive.knots))
    )
    assert adaptive.history and not uniform.history


def test_interrupted_experiment_resumes(cache, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(_experiments.Case, "simulate", interrupt)
        with pytest.raises(KeyboardInterrupt):
            paper.data("sde-chi2", 2)
    assert not list(cache.glob("*/*/*"))

    finished = paper.result("sde-chi1", runs=2)
    with monkeypatch.context() as patch:
        patch.setattr(_experiments.Case, "simulate", interrupt)
        with pytest.raises(KeyboardInterrupt):
            paper.result("sde-chi2", runs=2)
        assert paper.result("sde-chi1", runs=2).err_phi == finished.err_phi
    assert paper.result("sde-chi2", runs=2).err_phi != finished.err_phi


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["sde-chi1", "continuous"], "without noise"),
        (["5d"], "case must be"),
        (["2d-chi2", "best"], "method"),
        (["2d-chi2", "paper", 0], "runs"),
    ],
)
def test_bad_request_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        paper.result(*arguments)
