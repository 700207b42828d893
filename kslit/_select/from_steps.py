"""Learn from linked positions alone: screen the recording, choose the model, and check the fit."""

import math
from dataclasses import replace

import numpy as np

from kslit._diagnose import causes, placebo, pull, tracker
from kslit._diagnose.finding import judged
from kslit._diagnose.motion import own_motion
from kslit._diagnose.parts import Parts, compared
from kslit._diagnose.warnings import warnings_of
from kslit._infer.levels import FEWEST, SIGNIFICANCE, WORRYING
from kslit._infer.problem import Problem, steps_in
from kslit._infer.tracks.autoregression import LAGS
from kslit._infer.tracks.screening import screened
from kslit._infer.tracks.stiffness import frame_interval_bias, trapezoid_bias
from kslit._infer.tracks.view import UNSEEN, unseen_share
from kslit._model.blob import BlobDiffusion
from kslit._model.drift import OPTIONAL_TERMS
from kslit._results.fit import Fit
from kslit._results.parameter import Parameter
from kslit._results.parametric import with_form
from kslit._select import bandwidth
from kslit._select.bands import WEAKENING, allowance, averaging, forces, steering
from kslit._select.choice import Choice, Request
from kslit._select.options import Options
from kslit._select.species import chosen


def fits(options: Options) -> list[Fit]:
    """One for each ordered pair of species, or just one."""
    recording, faults = screened(options.recording)
    debris = int(sum(counts["debris_detections"] for counts in faults))
    if debris and np.diff(recording.frames.offsets).max() < 2:
        raise ValueError(
            f"{debris} of the {len(options.recording.frames.points)} detections belong to tracks "
            "that never move, and were set aside as debris. That leaves no two particles in one "
            "frame; record two or more that move"
        )
    problem = options.problem(recording, history=int(LAGS[-1]))
    request = Request(
        options.method,
        options.break_points(problem),
        options.field,
        options.euler_step,
        options.potential,
        options.all_steps,
    )
    check(problem, options, request)
    parts = [problem.of_species(on) for on in range(len(recording.species))] or [problem]
    if options.learn_bandwidth:
        form = BlobDiffusion(1.0, options.blob_diffusion, options.exponent)
        choices = {0: bandwidth.learned(problem, form, request)}
    else:
        enough = [part for part in parts if len(part.recording.frames.steps) >= FEWEST]
        choices = chosen(enough, options.blob, request)
    results = []
    for part, counts in zip(parts, faults, strict=True):
        blanks = [options.no_fit(part, by, counts) for by in range(len(parts))]
        if part.on in choices:
            vibrating = 0 < counts["cage_size"] < part.spacing
            results += reported(choices[part.on], blanks, vibrating, options.form)
        else:
            results += [replace(each, cause=causes.FEW_STEPS) for each in blanks]
    if options.learn_bandwidth:
        return [bandwidth.described(results[0], choices[0].estimate)]
    biased = results[0].diagnostics.get("frame_interval_bias", 0.0) > WORRYING
    if options.blob and not recording.species and not biased:
        return [bandwidth.tested(results[0], choices[0])]
    return results


def check(problem: Problem, options: Options, request: Request) -> None:
    """Refuse what cannot be fitted."""
    if (steps := len(problem.recording.frames.steps)) < FEWEST:
        raise ValueError(
            f"the data hold {steps} steps of particles between successive frames, and "
            f"at least {FEWEST} are needed; supply more frames, particles or runs"
        )
    least = bandwidth.narrowest(problem, options.blob_diffusion)
    if options.blob and options.blob.bandwidth < least:
        raise ValueError(
            "the frames are too far apart to follow a blob term whose bandwidth is under "
            f"{least:.2g}. Give bandwidth and blob_diffusion in matching units: those of the "
            "positions and times"
        )
    if request.knots is not None and len(request.knots) < 4:
        raise ValueError(
            f"method={request.method!r} needs 4 knots or more; add some, or leave out knots"
        )


def reported(choice: Choice, blanks: list[Fit], vibrating: bool, form: object) -> list[Fit]:
    """The fit of the force by each species."""
    estimate = choice.estimate
    steps = choice.steps
    drift = choice.estimate.drift
    flaws = tracker.flaws(steps)
    motion = own_motion(steps)
    whitening = steps.errors.filter
    spoiled = max(flaw.within for each in flaws for flaw in each)
    forced = estimate.tests.interaction(spoiled) < SIGNIFICANCE
    bias = 0.0
    if steps.rule.linear and forced:
        bias = trapezoid_bias(steps)
    elif steps.rule.linear:  # the splines' wiggles then say nothing of the rule's bias
        bias = frame_interval_bias(steps.problem, drift.forces, [], order=2)
    lagging = forced and not steps.exact and "chemical" not in drift.terms
    memory = placebo.of_the_past(steps) if lagging else placebo.Placebo()
    strengths = estimate.solution.equations.spectrum(drift.blocks["pair"])[1]
    parts = compared(steps) if forced and not steps.exact else Parts()
    unseen = unseen_share(estimate, choice.problem.batches) if forced else 0.0
    diagnostics = {
        "placebo_share": choice.placebo.share,
        "share_of_the_past": memory.share,
        "difference_between_parts": parts.difference,
        "evidence_for_sum": parts.adding_up,
        "frame_interval_bias": bias,
        "autocorrelation": float([*motion.correlations.get("seen", ()), 0.0, 0.0][1]),
        "memory_frames": int(LAGS[whitening.terms]),
        "share_at_once": whitening.at_once,
        "pull_by_frame": int(steps.frame_effects),
        "waves": len(drift.blocks.get("waves", ())) // 2,
        "step_blur": steps.blur,
        "edge_margin": choice.margin,
        "unseen_share": unseen,
        "edge_steps": choice.edge_steps,
        "steps_used": steps_in(steps.problem.batches),
        "steps_over_budget": choice.over_budget,
        "iterations": estimate.iterations,
        "rank": len(strengths),
        "condition_number": float(strengths.max() / strengths.min()) if len(strengths) else 1.0,
    } | ({} if steps.rule.linear else {"euler_step": choice.request.euler_step})
    terms = {name: drift.terms[name] for name in OPTIONAL_TERMS if drift.kept.get(name)}
    terms.pop("field", None)
    field = pull.field_of(steps, forced)
    alignment, crowding = (steering(estimate, name) for name in ("alignment", "crowding"))
    powers = estimate.solution.posterior.powers.reshape(-1, 2)
    share = allowance(estimate, bias, parts.difference)
    results = []
    estimates = {
        name: Parameter(getattr(motion, name) or 0.0, *ends)
        for name, ends in motion.intervals.items()
    }
    for by, (profile, covariance) in enumerate(forces(estimate, bias, share, unseen)):
        blank = blanks[by]
        doubts = vibrating, choice.ambiguous, choice.placebo, not parts.differ
        finding = judged(estimate, by, flaws[by], *doubts)
        diagnostics["prior_power"] = float(powers[by].sum())
        result = replace(
            blank,
            profile=profile,
            covariance=covariance,
            method="linear" if steps.rule.linear else "flow",
            interaction_detected=finding.interaction,
            cause=finding.cause,
            spoiled_below=finding.spoiled_below,
            diffusion=motion.diffusion,
            speed=motion.speed,
            persistence=motion.persistence,
            localisation_error=motion.localisation_error,
            estimates=estimates,
            field=field,
            terms=terms,
            alignment=alignment,
            crowding=crowding,
            converged=bool(estimate.converged),
            warnings=tuple(warnings_of(estimate, bias, motion, choice.ambiguous, parts))
            + (causes.SMALL_VIEW,) * (unseen > UNSEEN)
            + (causes.LINGERING,) * memory.lingers,
            diagnostics=blank.diagnostics | finding.diagnostics | diagnostics,
            checks=finding.checks | {"memory": motion.correlations} | parts.checks(by),
            bandwidth=drift.forces.bandwidth or None,
        )
        if choice.problem.by_pair and choice.problem.by_pair[choice.problem.on][by] is None:
            result = replace(result, profile=blank.profile, covariance=blank.covariance)
            result = replace(result, cause=causes.SELDOM_MEET)
        elif form is not None:
            seen = averaging(steps, bias, drift.force.bases.each[by])
            error = math.hypot(share, WEAKENING * unseen)
            result = with_form(result, form, estimate.solution, by, seen, error)
        results.append(result)
    return results
