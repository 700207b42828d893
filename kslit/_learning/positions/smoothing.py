"""A roughness penalty whose order and local strength are chosen by marginal likelihood.

A derivative of phi along u(r) has a normal prior with deviation tau(u), and log tau is a random
walk. So a profile may be sharp in one place and flat in another, in any unit and of either sign.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr, solve_triangular
from scipy.optimize import minimize
from scipy.special import softmax

from kslit._checks import Floats

ORDERS = 2, 3, 4
NODE_SPACING = 0.3  # of log tau, in u
WALK = 1.75  # deviation of the change in log tau over one unit of u
LEASH = 3.0
LOG_RANGE = 25.0  # how far log tau may fall from its first guess
# The orders' evidence differs partly through their end conditions, so it is trusted only so far.
TEMPER = 12.0
# tau is itself uncertain, so the band allows for a profile that is rougher by a factor, and for
# wiggles of a fraction of what the data could detect.
ROUGHER, UNSEEN = 1.2, 0.5


@dataclass(frozen=True, eq=False)
class Posterior:
    """Spline coefficients, then field coefficients."""

    mean: Floats
    covariance: Floats
    penalty: Floats  # the penalty is the squared length of this matrix times the spline part


def solve(design: Floats, target: Floats, penalty: Floats) -> tuple[Floats, Floats, float]:
    """Penalised least squares: the solution, a root of its covariance, and its cost.

    The cost is -2 log evidence, but for the determinant of the penalty.
    """
    rows, size = design.shape
    stacked = np.zeros((rows + size + 1, size + 1), order="F")
    stacked[:rows, :size], stacked[:rows, size] = design, target
    stacked[rows : rows + len(penalty), : len(penalty)] = penalty
    # A slight ridge on the field, whose columns are nearly dependent.
    field = np.arange(len(penalty), size)
    stacked[rows + field, field] = 1e-5 * np.linalg.norm(design[:, field], axis=0) + 1e-100
    triangle = qr(stacked, mode="r", overwrite_a=True, check_finite=False)[0]
    root = solve_triangular(triangle[:size, :size], np.eye(size), check_finite=False)
    cost = triangle[size, size] ** 2 + 2 * np.log(np.abs(np.diag(triangle)[:size])).sum()
    return root @ triangle[:size, size], root, cost


def _roughness(values: Floats, u: Floats, order: int) -> tuple[Floats, Floats]:
    """A square matrix, and the place of each row: derivatives of one order, and end conditions.

    The lower derivatives at the short end prefer a profile that levels off where pairs are too
    close to tell. The value at the far end makes the prior proper.
    """
    rows, places, ends = values, u, [values[-1] / 3]
    for k in range(1, order + 1):
        widths = np.diff(places)
        rows, places = np.diff(rows, axis=0) / widths[:, None], places[1:] - widths / 2
        if k < order:
            ends.append(rows[0])
    return np.vstack([*ends, rows * np.sqrt(widths)[:, None]]), np.r_[
        u[-1], [u[0]] * (order - 1), places
    ]


def _best_deviations(
    design: Floats, target: Floats, rough: Floats, places: Floats, start: Floats
) -> tuple[float, Floats]:
    """The least -2 log evidence over tau, and that tau for each row."""
    splines = len(rough)
    nodes = np.linspace(places.min(), places.max(), int(np.ptp(places) / NODE_SPACING) + 2)
    spread = np.array([np.interp(places, nodes, one) for one in np.eye(len(nodes))]).T
    walk = np.diff(np.eye(len(nodes)), axis=0) / (WALK * np.sqrt(nodes[1] - nodes[0]))
    by_place = np.argsort(places)
    first = np.interp(nodes, places[by_place], np.log(start)[by_place])

    def objective(shift: Floats) -> tuple[float, Floats]:
        log_tau, steps = spread @ (first + shift), walk @ (first + shift)
        penalty = rough / np.exp(log_tau)[:, None]
        mean, root, cost = solve(design, target, penalty)
        used = (penalty @ mean[:splines]) ** 2 + ((penalty @ root[:splines]) ** 2).sum(axis=1)
        return cost + 2 * log_tau.sum() + steps @ steps, 2 * (1 - used) @ spread + 2 * steps @ walk

    best = minimize(
        objective,
        np.zeros(len(nodes)),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-LOG_RANGE, LOG_RANGE / 2)] * len(nodes),
        options={"maxiter": 100, "gtol": 0.02, "ftol": 0.0},
    )
    return best.fun - 2 * np.linalg.slogdet(rough)[1], np.exp(spread @ (first + best.x))


def smooth(
    design: Floats, target: Floats, values: Floats, u: Floats, guess: Floats, resolved: float
) -> Posterior:
    """Fit ``target = design @ theta + unit noise``.

    The first columns are splines, and `values` maps their coefficients to the profile at `u`.
    `guess` holds earlier coefficients, or zeros; those past `resolved` standard errors are real.
    """
    information = (design[:, : len(u)] ** 2).sum(axis=0)
    seen = information > 1e-24 * information.max()
    resolution = np.interp(u, u[seen], information[seen] ** -0.5) if seen.any() else u**0
    crude = np.abs(target @ design[:, : len(u)]) * resolution**2 + resolution
    # Where the data can barely see, a slight misfit would buy any tau. So the profile also
    # wanders by no more than a few times the largest value that they do resolve.
    largest = np.abs(guess[seen & (np.abs(guess) > resolved * resolution)]).max(initial=0.0)
    if largest:
        leash = np.diff(values, axis=0) / (LEASH * largest * np.sqrt(np.diff(u)))[:, None]
        design = np.vstack([design, np.pad(leash, [(0, 0), (0, design.shape[1] - len(u))])])
        target = np.pad(target, (0, len(leash)))
    costs, fits = [], []
    for order in ORDERS:
        rough, places = _roughness(values, u, order)
        cost, tau = _best_deviations(design, target, rough, places, np.interp(places, u, crude))
        # Where no roughness shows, the best tau is near zero, and would claim far too much.
        wide = np.hypot(ROUGHER * tau, UNSEEN * np.interp(places, u, resolution))
        penalty = rough / tau[:, None]
        root = solve(design, target, rough / wide[:, None])[1]
        costs.append(cost)
        fits.append(Posterior(solve(design, target, penalty)[0], root @ root.T, penalty))
    # Averaging over the orders counts their disagreement as uncertainty.
    shares = softmax(-np.array(costs) / TEMPER)
    mean = shares @ np.array([fit.mean for fit in fits])
    spreads = [fit.covariance + np.outer(fit.mean - mean, fit.mean - mean) for fit in fits]
    return Posterior(mean, np.tensordot(shares, spreads, 1), fits[shares.argmax()].penalty)
