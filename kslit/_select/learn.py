"""`learn`: check the request, choose the estimator and assemble the fit."""

import math
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kslit._data.arguments import number, one_of, positive
from kslit._data.recording import flatten
from kslit._data.tracks import Tracks
from kslit._data.trajectories import Trajectories
from kslit._data.unlinked import Densities, Snapshots
from kslit._data.vetting import Vetted, check_film, vetted, vetted_snapshots
from kslit._diagnose import causes
from kslit._diagnose.parts import FAVOURED
from kslit._infer.weak.densities import Grid
from kslit._model.blob import BlobDiffusion
from kslit._model.external import KnownPotential, Potential
from kslit._model.forms import variants
from kslit._results.fit import Fit, MixtureFit
from kslit._select import from_densities, from_snapshots, from_steps, paper_fit
from kslit._select.chemical import fits as chemical_fits
from kslit._select.options import PAPER_METHODS, Options
from kslit._sums.multilevel import RoughProfileWarning
from kslit._sums.parallel import progress_bar, single_threaded_blas

METHODS = "auto", "linear", "flow", *PAPER_METHODS
MOST_SPECIES = 8  # the most species that are told apart
ADDING_UP = (
    "The runs differ in their counts, and the data {} forces that add up (scaling 'sum') {} the "
    "default, which divides them by the count. Choose 'sum' for cells and animals."
)


class _Default(str):
    """Equal to the word, but known not to have been chosen."""


UNCHOSEN = _Default("mean")


def learn(
    data: Trajectories | Tracks | Snapshots | Densities,
    bandwidth: float | str | None = None,
    *,
    form: str | Callable[..., ArrayLike] | None = None,
    by_species: bool | None = None,
    blob_diffusion: float = 1.0,
    exponent: float = 1.0,
    potential: Potential | None = None,
    method: str = "auto",
    knots: int | str | ArrayLike | None = None,
    scaling: str = UNCHOSEN,
    max_distance: float | None = None,
    field: bool | None = None,
    chemical: bool = False,
    cell_size: float | None = None,
    diffusion: float | None = None,
    euler_step: float | None = None,
    all_steps: bool = False,
    tolerance: float = 0.01,
    rounds: int = 6,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Any:
    """Estimate the interaction profile phi(r), where phi > 0 attracts.

    Parameters
    ----------
    data : Trajectories, Tracks, Snapshots or Densities
        Wild coordinates, duplicates and constant axes are set aside, with a warning. The last two
        have no links, and are taken to diffuse: see :ref:`without-links`. They take no
        `bandwidth`, `by_species` or `method`.
    bandwidth : float or "learn", optional
        h, if the particles obey the blob term. Omitted, there is none. ``"learn"``
        estimates h with the profile, or finds that the data need no blob term. A number that the
        data contradict draws a warning. The paper's methods neither learn h nor check it.
    form : callable or {"keller-segel", "screened", "morse"}, optional
        Fit a law in place of the spline: ``f(r, chi=1.0, length=0.5)`` is any function that gives
        phi(r), and its numeric defaults are the starting values. See :ref:`forms`. The estimates
        are in ``fit.parameters``, and a warning says if the spline fits significantly better.
    by_species : bool, optional
        Fit a profile for each ordered pair of up to 8 species, and each species' own noise. A
        bandwidth is then neither learned nor checked. Omitted, all particles are pooled, with a
        hint if the data hold several species; False leaves out the hint.
    blob_diffusion : float
        The blob term's diffusion constant, in the units of the data.
    exponent : float
        The blob term's exponent m, as in `Model`.
    potential : Potential, optional
        An external potential that is known to act. A field is still fitted if more pull remains.
    method : {"auto", "linear", "flow", "velocities", "differences"}
        ``"linear"`` and ``"flow"`` use positions and times alone and choose their own knots and
        smoothing. Both fit autoregressive errors, and set aside the faults of a recording. The
        first predicts a step by the trapezoid rule, for frames that resolve the motion. The second
        is multiple shooting: it integrates the model from frame to frame. ``"auto"`` takes the
        first when it is enough. The other two are the paper's least squares, on the recorded
        velocities or on forward differences of frames.
    knots : int, array or "adaptive", optional
        A number of uniform break points between the least and the greatest pair distance, or the
        break points themselves. The paper's methods default to 30 and also accept ``"adaptive"``,
        its Algorithm 2.
    scaling : {"mean", "sum"}
        Whether the pair forces on a particle are divided by N, the run's median count per frame.
        A particle that is missed for up to three frames counts as present. Use ``"sum"`` for cells
        and animals. Omitted, it is ``"mean"``, with a warning if runs of unequal counts do not
        favour that.
    max_distance : float, optional
        Take phi to be zero beyond this distance. The cost is then linear in the particles.
        Without it, frames of 4,000 particles or more are summed on meshes.
    field : bool, optional
        Whether to allow for an outside pull, steady or not, beside the profile. Omitted, it is
        allowed for when the data call for it, and is as fine as they support.
        The paper's methods allow for none.
    chemical : bool
        Fit a `Chemical` that the particles secrete, beside a contact force that ends at three cell
        sizes or at `max_distance`. ``fit.parameters`` then gains its constants. If the tracks show
        none, the fit is the usual one. It takes no `bandwidth`, `by_species` or `method`.
    cell_size : float, optional
        The chemical's ``size``. Omitted, it is learned.
    diffusion : float, optional
        For data without links: the diffusion constant, if it is known. Omitted, it is learned.
    euler_step : float, optional
        For data that a simulator made without noise: the step of its implicit Euler scheme, or
        minus that of an explicit one. Shooting then takes the same steps, so that their error
        does not pass for a force. Omitted, it is the implicit step that `simulate` noted in the
        data, unless a frame holds a thousand of them. 0 means continuous time.
    all_steps : bool
        Let shooting use every step. Otherwise it takes about 300,000 of noisy data, and 12,000 of
        exact data, and ``diagnostics["steps_over_budget"]`` counts the rest.
    tolerance, rounds : float, int
        For ``knots="adaptive"``: the relative change that splits a span, and the most rounds.
    executor : concurrent.futures.Executor, optional
        Where to send batches of frames. Omitted, they go to ``numba.get_num_threads()`` threads.
    progress : bool, optional
        Show a progress bar. Omitted, terminals and live notebooks get one.

    Returns
    -------
    Fit, or with `by_species` a MixtureFit
        Each of its ``warnings`` is also issued as a `UserWarning`.
    """
    one_of("method", method, METHODS)
    if euler_step is None:
        euler_step = _noted_step(data)
    unlinked = isinstance(data, Snapshots | Densities)
    plain = method == "auto" and bandwidth is None and not by_species
    if unlinked and not plain:
        raise ValueError("method, bandwidth and by_species need tracks; leave them out")
    if diffusion is not None and not unlinked:
        raise ValueError("tracks show their own diffusion; give it only for Snapshots or Densities")
    checked, estimator = _observed(data, method, keep_axes=bool(potential))
    if chemical:
        if unlinked or not plain or data.dim > 3:
            raise ValueError(
                "a chemical needs tracks in up to three dimensions, and no method, bandwidth or "
                "by_species; leave those out"
            )
        estimator = chemical_fits
    elif cell_size is not None:
        raise ValueError("a cell size belongs to a chemical; add chemical=True, or --chemical")
    unchosen = scaling is UNCHOSEN
    scaling = str(one_of("scaling", scaling, ("mean", "sum")))
    recording = flatten(checked.data, scaling, bool(by_species))
    if form is not None:
        variants(form, recording.frames.dim, np.ones(1))
        if method in PAPER_METHODS:
            raise ValueError(f"method={method!r} fits splines only; use method='auto' with a form")
    for name, flag in ("by_species", by_species), ("field", field), ("chemical", chemical):
        if flag not in (None, True, False):
            raise ValueError(f"{name} must be True, False or None, not {flag!r}")
    if by_species:
        _check_species(recording.species, method, bandwidth)
    if isinstance(bandwidth, str):
        one_of("bandwidth, as a word,", bandwidth, ["learn"])
        if method in PAPER_METHODS:
            raise ValueError(f"method={method!r} cannot learn the bandwidth; use method='auto'")
    blob_diffusion = positive("blob_diffusion", blob_diffusion)
    if (exponent := number("exponent", exponent, at_least=1)) != 1 and bandwidth is None:
        raise ValueError("an exponent belongs to the blob term; give its bandwidth, or 'learn'")
    given = bandwidth is not None and not isinstance(bandwidth, str)
    limit = math.inf if max_distance is None else positive("max_distance", max_distance)
    if method == "velocities" and recording.frames.velocities is None:
        raise ValueError("these data have no velocities; leave out method to use positions alone")
    if field and method in PAPER_METHODS:
        raise ValueError(f"method={method!r} fits no external field; use method='auto'")
    if not len(recording.frames.steps) and not unlinked:
        raise ValueError(
            "no particle appears in two successive frames, so there is no motion to learn from; "
            "supply at least two frames, with track labels that link them"
        )
    if np.bincount(recording.frames.frame_of_point[recording.frames.own]).max() < 2:
        raise ValueError(
            "no two particles are ever seen in one frame, so there are no pairs to learn from; "
            "supply tracks that overlap in time, with the frame numbers of the whole recording"
        )
    bar = progress_bar("learning", None, progress, " batches")
    # A trial profile that is too rough for meshes only takes longer.
    quietly = warnings.catch_warnings(action="ignore", category=RoughProfileWarning)
    with single_threaded_blas(), bar, quietly:
        options = Options(
            recording=recording,
            method=method,
            blob=BlobDiffusion(positive("bandwidth", bandwidth), blob_diffusion, exponent)
            if given
            else None,
            blob_diffusion=blob_diffusion,
            exponent=exponent,
            potential=None if potential is None else KnownPotential(potential),
            learn_bandwidth=isinstance(bandwidth, str),
            knots=knots,
            form=form,
            scaling=scaling,
            max_distance=limit,
            field=field if field is None else bool(field),
            diffusion=None if diffusion is None else positive("diffusion", diffusion),
            cell_size=None if cell_size is None else positive("cell_size", cell_size),
            euler_step=number("euler_step", euler_step),
            all_steps=bool(all_steps),
            tolerance=tolerance,
            rounds=rounds,
            executor=executor,
            bar=bar,
        )
        fits = estimator(options)
    evidence = sum(each.diagnostics.get("evidence_for_sum", 0.0) for each in fits)
    words = ("favour", "over") if evidence > FAVOURED else ("cannot tell", "from")
    doubtful = unchosen and evidence != 0 and evidence > -FAVOURED
    notes = checked.warnings + (ADDING_UP.format(*words),) * doubtful
    count = {"detections_set_aside": checked.set_aside}
    fits = [replace(f, warnings=notes + f.warnings) for f in fits]
    fits = [replace(f, diagnostics=f.diagnostics | count) for f in fits]
    if not isinstance(data, Trajectories):
        fits = [replace(f, length_unit=data.length_unit, time_unit=data.time_unit) for f in fits]
    fit: Fit | MixtureFit = fits[0]
    if by_species:
        pairs = zip(fits, product(recording.species, repeat=2), strict=True)
        named = tuple(replace(each, pair=pair) for each, pair in pairs)
        fit = MixtureFit(recording.species, named, recording.relabelled)
    elif by_species is None and len({*np.unique(checked.data.species).tolist()} - {"", None}) > 1:
        warnings.warn(causes.POOLED.format("by_species=True"), stacklevel=2)
    for message in fit.warnings:
        warnings.warn(message, stacklevel=2)
    return fit


def _observed(
    data: Trajectories | Tracks | Snapshots | Densities, method: str, keep_axes: bool
) -> tuple[Vetted, Callable[[Options], list[Fit]]]:
    """For each kind of data: the points that show its distances, and its estimator."""
    if isinstance(data, Snapshots):
        return vetted_snapshots(data), from_snapshots.fits
    if isinstance(data, Densities):
        check_film(data)
        grid = Grid.binned(data)
        return Vetted(grid.sample()._as_tracks()), partial(from_densities.fits, grid=grid)
    # The paper's methods, and a simulator's own output, take the numbers as they are.
    if method in PAPER_METHODS:
        return Vetted(data), paper_fit.fits
    if getattr(data, "solver", None) or not isinstance(data, Trajectories | Tracks):
        return Vetted(data), from_steps.fits
    return vetted(data, keep_axes), from_steps.fits


def _noted_step(data: object) -> float:
    """A thousand steps to a frame pass for continuous time, and would cost far more."""
    if not isinstance(data, Trajectories):
        return 0.0
    solver = data.solver
    coarse = solver and solver.scheme == "implicit" and solver.steps < 1000 * (len(data.times) - 1)
    return solver.step if solver and coarse else 0.0


def _check_species(species: tuple[str, ...], method: str, bandwidth: object) -> None:
    if len(species) > MOST_SPECIES:
        raise ValueError(
            f"the data hold {len(species)} species, such as {species[0][:40]!r} and "
            f"{species[-1][:40]!r}, which are too many to fit; merge them into {MOST_SPECIES} or "
            "fewer, or check that the labels name kinds of particle and not single ones"
        )
    if method in PAPER_METHODS:
        raise ValueError(f"method={method!r} fits one species only; use method='auto'")
    if isinstance(bandwidth, str):
        raise ValueError("the bandwidth cannot be learned by species; give it, or leave it out")
