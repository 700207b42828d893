"""Two species that follow one chemical, on either side of their critical curve."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bookkit.species import draw_mixture
from bookkit.style import BLUE, DENSITY, TRUTH, VERMILION, new_figure
from bookkit.widgets._explore import Slider, explore
from kslit import Model, simulate
from kslit._data.arguments import Floats
from kslit._model.profiles import InversePower

CHI = {"calm": 1.0, "keen": 2.0}
EACH = 250  # particles of a species


def critical_curve() -> None:
    """Display the two masses against the curve, the cloud, and its weighted second moment."""
    explore(
        draw,
        alt="A point beside a curve of critical masses, a cloud of two species, and its moment.",
        ratio=Slider(
            "mass / critical mass",
            [0.5, 0.75, 1.0, 1.25, 1.5],
            1.5,
            live_values=[k / 20 for k in range(5, 31)],
        ),
        keen=Slider(
            "keen share", [0.25, 0.5, 0.75], 0.5, live_values=[k / 20 for k in range(1, 20)]
        ),
    )


def critical_masses(keen: Floats | float) -> Floats:
    """The two masses on the curve, where the keen species has this share of their sum."""
    shares = np.array([1 - keen, keen])
    return 8 * math.pi * (shares[0] / CHI["calm"] + shares[1] / CHI["keen"]) * shares


def draw_curve(axes: Axes) -> None:
    """The plane of the two masses, shaded where the moment grows."""
    calm, keen = critical_masses(np.linspace(0, 1, 100))
    axes.fill_between(calm, keen, color=DENSITY, linewidth=0)
    axes.plot(calm, keen, color=TRUTH, linewidth=1.2, label="theory")
    axes.set(xlabel=r"calm mass $\theta_1$", ylabel=r"keen mass $\theta_2$")


def draw(ratio: float, keen: float) -> Figure:
    """One run from a standard normal cloud."""
    masses = ratio * critical_masses(keen)
    species = np.repeat(list(CHI), EACH)
    weights = np.repeat(masses / EACH, EACH)
    chi = np.repeat(list(CHI.values()), EACH)
    forces = {(on, by): InversePower(CHI[on] / (2 * math.pi), 2, 0.05) for on in CHI for by in CHI}
    model = Model(2, forces, species=species, weights=weights, noise=math.sqrt(2))
    start = np.random.default_rng(0).normal(size=(1, 2 * EACH, 2))
    run = simulate(model, start, t_end=0.6, step=1e-3, record_every=0.01, progress=False)

    figure, (plane, cloud, growth) = new_figure(1, 3, size=(9.0, 3.2))
    draw_curve(plane)
    plane.plot(*masses, "o", color=VERMILION)
    plane.set(xlim=(0, 32), ylim=(0, 22))
    draw_mixture(cloud, run.positions[0, -1], species)
    cloud.set(xlim=(-5, 5), ylim=(-5, 5))
    cloud.legend(loc="upper center", ncols=2, markerscale=2, handletextpad=0, borderaxespad=0)
    moment = (run.positions[0] ** 2).sum(axis=2) @ (weights / chi)
    rate = 4 * (weights / chi).sum() * (1 - ratio) / moment[0]
    growth.plot(run.times, moment / moment[0], color=BLUE, label="particles")
    growth.plot(run.times, 1 + rate * run.times, "--", color=TRUTH, linewidth=1.2, label="theory")
    growth.set(xlabel="time $t$", ylabel=r"$\tilde M_2(t) / \tilde M_2(0)$", ylim=(0, 2.2))
    growth.legend(loc="upper left")
    return figure
