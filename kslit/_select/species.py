"""Fit the forces on each species. Particles that are all alike are a mixture of one."""

from dataclasses import replace

from kslit._infer.knots import no_force
from kslit._infer.loop import ROUGHLY
from kslit._infer.problem import Problem
from kslit._model.blob import BlobDiffusion
from kslit._model.drift import OPTIONAL_TERMS, Drift
from kslit._select import pilots
from kslit._select.choice import Choice, Request

MOST_SWEEPS = 4  # the most sweeps over the species that need shooting


def blank(problem: Problem, blob: BlobDiffusion | None, request: Request) -> Drift:
    """No force, and none of the optional terms unless one is asked for."""
    kinds = {
        n: kind for n, kind in OPTIONAL_TERMS.items() if n != "field" or request.field is not False
    }
    optional = {name: kind.blank(problem.recording) for name, kind in kinds.items()}
    kept = {
        n: len(t.coefficients) * bool(n == "field" and request.field) for n, t in optional.items()
    }
    return Drift({"pair": no_force(problem, request.knots)}, kept).having(
        blob=blob, potential=request.potential, **optional
    )


def chosen(parts: list[Problem], blob: BlobDiffusion | None, request: Request) -> dict[int, Choice]:
    """An estimate for each of the `parts`, by the species that it answers for.

    The trapezoid rule fits each on its own. A flow carries every particle, so it is fitted with
    the latest forces on the others, until none of them moves by much (Gauss-Seidel).
    """
    drifts = {part.on: blank(part, blob, request) for part in parts}
    choices = dict[int, Choice]()
    shot = list[Problem]()
    for part in parts:
        if request.method != "linear" and pilots.too_stiff(part, drifts[part.on]):
            shot.append(part)
            continue
        linear = pilots.by_trapezoid(part, drifts[part.on], request)
        shoot = request.method == "flow" or (
            request.method == "auto" and pilots.needs_shooting(linear)
        )
        choices[part.on] = linear if shoot else pilots.finished(linear)
        drifts[part.on] = choices[part.on].steps.drift
        shot += [part] * shoot
    stale = {part.on for part in shot}
    for part in shot * MOST_SWEEPS:
        if (on := part.on) not in stale:
            continue
        others = tuple((k, drift.force.profiles) for k, drift in drifts.items() if k != on)
        sigmas = [
            choices[k].steps.sigma if k in choices and k != on else 0.0
            for k in range(len(part.densities))
        ]
        before = drifts[on].having(pair=replace(drifts[on].force, others=others))
        choices[on] = pilots.finished(
            pilots.by_shooting(part, before, request, sigmas, choices.get(on))
        )
        force = choices[on].estimate.drift.force
        solution = choices[on].estimate.solution
        step = force.at(force.coefficients - before.force.on(force.bases).coefficients)
        drifts[on] = before.having(pair=force)
        stale.discard(on)
        slight = max(ROUGHLY, solution.uncertainty(part)) * part.norm(force.profiles)
        if part.norm(step.profiles) > slight:
            stale |= {other.on for other in shot} - {on}
    for on in stale:
        choices[on] = replace(choices[on], estimate=replace(choices[on].estimate, converged=False))
    return choices
