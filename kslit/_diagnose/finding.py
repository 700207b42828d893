"""Judge a finished fit: an interaction, none, or undecided and why."""

from dataclasses import dataclass

import numpy as np

from kslit._data.arguments import Floats
from kslit._diagnose import causes
from kslit._diagnose.held_out import held_out_errors
from kslit._diagnose.placebo import Placebo
from kslit._diagnose.tracker import Flaw
from kslit._infer.levels import BEYOND_DOUBT, ENOUGH_STEPS, FEWEST, SIGNIFICANCE, STRONG
from kslit._infer.loop import Estimate
from kslit._infer.problem import Problem
from kslit._infer.tracks.steps import Steps
from kslit._model.splines import Basis

SURELY_SEEN = 5.0  # standard errors: a force of this size is found about nine times in ten


@dataclass(frozen=True, eq=False)
class Finding:
    """Whether to believe one profile, with the numbers and curves that say so."""

    interaction: bool
    cause: str
    spoiled_below: float
    diagnostics: dict[str, float]
    checks: dict[str, dict[str, Floats]]


def contact_force(problem: Problem, basis: Basis) -> Floats:
    """Coefficients of a unit force that ends at the `spacing`: what "none" is measured by."""
    return (basis.sites <= max(problem.spacing, basis.sites[1])) / basis.sites.clip(basis.sites[1])


def is_strong(problem: Problem, force: float, interval: float, step: float) -> bool:
    """Whether one pair's `force` would move a particle by a good part of its usual `step`."""
    return bool(force * np.median(problem.recording.frames.weights) * interval > STRONG * step)


def judged(
    estimate: Estimate[Steps],
    by: int,
    flaws: tuple[Flaw, Flaw],
    vibrating: bool,
    ambiguous: bool,
    placebo: Placebo,
    one_law: bool,
) -> Finding:
    """Of the force `by` one species. `ambiguous` says that a pull could stand in for it."""
    steps = estimate.observation
    problem = estimate.observation.problem
    (lost, uncrossed) = flaws
    doubted = max(lost.within, uncrossed.within)
    spacing = problem.spacing

    def chance(beyond: float) -> float:
        """Bonferroni's allowance for testing every ordered pair of species."""
        return min(1.0, len(problem.densities) ** 2 * estimate.tests.interaction(beyond, by))

    p_value = chance(doubted)
    significant = p_value < SIGNIFICANCE
    for count in ENOUGH_STEPS // len(problem.densities) ** 2, np.inf:
        folds = held_out_errors(estimate, by, count)
        error, error_without = np.sqrt(folds.mean(axis=1))
        # A faint force may need all the steps to show its worth.
        if error < error_without or not significant or steps.exact:
            break
    # Without noise any small misfit is significant, so a force must also halve it.
    significant &= not steps.exact or error < error_without / 2
    contact = contact_force(problem, estimate.drift.force.bases.each[by])
    unseen = SURELY_SEEN * estimate.tests.standard_error(contact, by)

    # A linker's hand counts if it is proved, or if only the distances in its reach show a force.
    linker = uncrossed.proved or (doubted and not significant and chance(0.0) < SIGNIFICANCE)
    crowded = (linker and uncrossed.within > spacing) or steps.stray > spacing
    faint = is_strong(problem, unseen, steps.interval, steps.typical_move)
    meetings = problem.densities[by].pairs * problem.densities[by].below(spacing)
    obstacles = {
        causes.VIBRATING: (vibrating and not steps.exact) or not error_without,
        causes.CROWDED: (not significant or steps.frame_effects) and crowded,
        causes.PLACES: significant and placebo.works,
        causes.PULLED: ambiguous
        and (p_value > BEYOND_DOUBT if significant else estimate.tests.outdone),
        causes.UNSTEADY: significant and estimate.tests.spares_field and not one_law,
        # A fit that predicts plainly worse has gone wrong, whatever its test says.
        causes.NO_BETTER: error >= error_without * (1 if significant else 1.05),
        causes.UNRESOLVED: not significant and lost.proved,
        causes.UNCROSSED: not significant and linker,
        causes.SELDOM_MEET: not significant and meetings < FEWEST,
        causes.FEW_PAIRS: not significant and faint,
    }
    cause = next((words for words, holds in obstacles.items() if holds), "")
    diagnostics = {
        "p_value": p_value,
        "held_out_error": float(error),
        "held_out_error_without_interaction": float(error_without),
        "unseen_force": unseen,
        "unseen_within": spacing,
        "unresolved_below": lost.within,
        "uncrossed_below": uncrossed.within * bool(linker),
    }
    held_out = {"with": np.sqrt(folds[0]), "without": np.sqrt(folds[1])}
    checks = {"lost_pairs": lost.curves, "crossings": uncrossed.curves, "held_out": held_out}
    spoiled = max(lost.within, diagnostics["uncrossed_below"])
    return Finding(bool(significant and not cause), cause, spoiled, diagnostics, checks)
