"""The integrator and its sensitivity, against SciPy and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import kslit
from kslit._data.recording import flatten
from kslit._infer.knots import no_force
from kslit._infer.problem import Problem
from kslit._infer.tracks.errors import misfit
from kslit._infer.tracks.rule import Trapezoid
from kslit._infer.tracks.shooting import Flow, Shots
from kslit._infer.tracks.steps import Steps
from kslit._model.drift import Drift
from kslit._model.pair_force import SplineForce
from kslit._model.splines import Bases, Basis
from kslit._sums.parallel import progress_bar

FLOW = Flow(longest_move=0.1, tolerance=1e-9)
TRAP = kslit.Potential(lambda x: 15 * (x**2).sum(axis=1), lambda x: 30 * x)


def candidate(dim, bandwidth, count=20, **options):
    model = kslit.keller_segel(dim, chi=0.5 * dim**2, bandwidth=bandwidth, **options)
    starts = np.random.default_rng(dim).random((1, count, dim)) * (1 if dim == 1 else 0.4)
    data = kslit.simulate(model, starts, 0.02, 1e-4, 0.01).select(frames=[1, 2])
    basis = Basis(np.r_[0, np.geomspace(0.02, 1.5, 20)], 3.0)
    force = SplineForce(Bases((basis,)), coefficients=model.profile(basis.sites))
    spline_model = model.replace(profile=force.profiles[0])
    return model._drift.having(pair=force), flatten(data).frames, spline_model


def assert_derivative(drift, frames, directions, within=0.1):
    """Along each of the `directions` of the coefficients, taken together."""
    theta = drift.coefficients
    exact = [
        FLOW.moves(drift.at(theta + step), frames) - FLOW.moves(drift.at(theta - step), frames)
        for step in directions
    ]
    exact = np.stack(exact, axis=-1)[frames.steps] / 2
    rough = FLOW.derivatives(drift, frames)[frames.steps] @ directions.T * frames.durations[0]
    assert np.linalg.norm(rough - exact) < within * np.linalg.norm(exact)


def by_scipy(model, frames):
    start = frames.points[frames.steps]

    def drift(t, y):
        return model.drift(y.reshape(start.shape)).ravel()

    path = solve_ivp(drift, (0, 0.01), start.ravel(), method="LSODA", rtol=1e-10, atol=1e-12)
    return path.y[:, -1].reshape(start.shape) - start


@pytest.mark.parametrize(("dim", "bandwidth"), [(1, 0.01), (2, 0.01), (2, None)])
def test_moves_solve_the_differential_equation(dim, bandwidth):
    drift, frames, model = candidate(dim, bandwidth)
    moves = FLOW.moves(drift, frames)[frames.steps]
    np.testing.assert_allclose(moves, by_scipy(model, frames), atol=1e-7)


@pytest.mark.parametrize("euler_step", [0.0, 1e-5, -1e-5])
def test_a_potential_acts_all_through_the_step(euler_step):
    """Frozen at the start, this trap would be 15% too strong."""
    drift, frames, model = candidate(2, 0.01, potential=TRAP)
    exact = by_scipy(model, frames)
    moves = replace(FLOW, euler_step=euler_step).moves(drift, frames)[frames.steps]
    assert np.linalg.norm(moves - exact) < 0.01 * np.linalg.norm(exact)
    np.testing.assert_allclose(
        drift(frames)[frames.steps], model.drift(frames.points[frames.steps])
    )


@pytest.mark.parametrize(
    ("dim", "bandwidth", "exponent"),
    [(1, 0.01, 1), (2, 0.01, 1), (2, None, 1), (1, 0.03, 2), (1, 0.03, 3)],
)
def test_sensitivity_is_close_to_finite_differences(dim, bandwidth, exponent):
    drift, frames, _ = candidate(dim, bandwidth, exponent=exponent)
    assert_derivative(drift, frames, np.diag(1e-3 * drift.coefficients))


@pytest.mark.parametrize(("dim", "blob_diffusion"), [(1, 1.0), (2, 1.0), (2, 0.2)])
def test_sensitivity_to_the_bandwidth_is_close_to_finite_differences(dim, blob_diffusion):
    drift, frames, _ = candidate(dim, 0.01)
    drift = drift.having(blob=replace(drift.blob, diffusion=blob_diffusion).freed())
    assert_derivative(drift, frames, 1e-4 * np.eye(len(drift.coefficients))[-1:])


def test_sensitivity_drops_no_pair_of_a_dense_crowd():
    """All its pairs are stiff, and they are more than the first list has room for. With only
    those, the error would be several hundred per cent."""
    frames = flatten(
        kslit.Trajectories(np.random.default_rng(0).random((1, 2, 400, 2)), [0, 10])
    ).frames
    basis = Basis(np.linspace(0, 2, 4), 4.0)
    drift = Drift({"pair": SplineForce(Bases((basis,)), coefficients=np.full(6, 0.5))})
    assert_derivative(drift, frames, np.full((1, 6), 1e-5), within=0.25)


def test_sensitivity_follows_forces_that_are_not_mutual():
    chase = {("a", "b"): lambda r: 300 * np.exp(-r / 0.2), ("b", "a"): lambda r: -200 / (1 + r)}
    x0 = np.random.default_rng(0).random((1, 12, 2))
    data = kslit.simulate(kslit.Model(2, chase), x0, 0.01, 0.01, species=["a", "b"] * 6)
    frames = flatten(data, by_species=True).frames.of_species(0)
    basis = Basis(np.linspace(0, 4, 12), 8.0)
    on_b = [basis.profile(chase["b", "a"](basis.sites)), basis.profile(0 * basis.sites)]
    theta = np.r_[np.full(basis.size, 20.0), chase["a", "b"](basis.sites)]
    drift = Drift({"pair": SplineForce(Bases((basis, basis)), ((1, on_b),), coefficients=theta)})
    assert_derivative(
        drift, frames, 1e-4 * theta * np.random.default_rng(1).normal(size=(1, len(theta)))
    )


def test_a_step_that_does_harm_is_shortened_or_refused():
    model = kslit.keller_segel(2, 2.0, bandwidth=None)
    data = kslit.simulate(model, np.random.default_rng(0).random((2, 20, 2)), 0.05, 1e-4, 0.01)
    problem = Problem.of(flatten(data), None, np.inf, 0, None, progress_bar("", None, False))
    force = no_force(problem)
    true = force.at(model.profile(force.bases.each[0].sites))
    shots = Shots.of(
        Steps(problem, Drift({"pair": true.at(0.9 * true.coefficients)}), Trapezoid(), misfit)
    )
    taken = shots.toward(shots.drift.at(1.4 * true.coefficients)).drift.coefficients
    assert 0.9 < taken[0] / true.coefficients[0] <= 1.001
    assert shots.toward(shots.drift.at(-100 * true.coefficients)) is shots


def test_a_wild_candidate_gives_nan_and_no_crash():
    drift, frames, _ = candidate(2, 0.01)
    wild = drift.at(1e12 * (-1.0) ** np.arange(len(drift.coefficients)))
    assert np.isnan(FLOW.moves(wild, frames)[frames.steps]).all()
    assert np.isfinite(FLOW.derivatives(wild, frames)).all()
