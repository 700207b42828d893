"""Run the checks on a selected model of linked steps, and describe it. Nothing here changes it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from kslit._data.arguments import Floats
from kslit._diagnose.finding import Doubts, judged
from kslit._diagnose.motion import own_motion
from kslit._diagnose.parts import Parts, compared
from kslit._diagnose.warnings import about_the_fit, about_the_frames
from kslit._infer.levels import RARE, SIGNIFICANCE
from kslit._infer.problem import steps_in
from kslit._infer.stiffness import pair_bias, trapezoid_bias
from kslit._infer.tracks import tracker
from kslit._infer.tracks.autoregression import LAGS
from kslit._infer.tracks.margin import UNSEEN, unseen_share
from kslit._infer.tracks.placebo import Placebo, of_the_past
from kslit._infer.tracks.steps import Steps
from kslit._model.drift import OPTIONAL_TERMS
from kslit._model.external import Field
from kslit._model.waves import Waves
from kslit._results import bands, causes, chemical
from kslit._results.curve import NORMAL_QUANTILE
from kslit._results.fit import Fit
from kslit._results.parameter import Parameter
from kslit._results.parametric import with_form
from kslit._results.parts import Finding, Force, Notes, OwnMotion, Surroundings, holding
from kslit._select import combinations
from kslit._select.building import built
from kslit._select.candidates.chemical import ChemicalCandidate
from kslit._select.candidates.pull import is_ambiguous, solved
from kslit._select.selection import Selection


@dataclass(frozen=True, eq=False)
class Checked:
    """The model for one species. Each check is made once, for the forces by all the species."""

    selection: Selection
    cage_size: float
    chemical: ChemicalCandidate | None

    def fit(self, by: int, *notes: Notes) -> Fit:
        """The result for the force `by` one species."""
        estimate = self.selection.estimate
        options = self.selection.options
        problem = self.steps.problem
        basis, block = [*estimate.drift.force.bases][by]
        averaging = bands.averaging(self.steps, self.bias, basis)
        # The inverse to first order. In full it would magnify the noise without bound.
        sharpen = 2 * np.eye(basis.size) - averaging
        force = Force(
            profile=basis.profile(sharpen @ estimate.drift.force.coefficients[block]),
            covariance=sharpen @ self._covariance[block, block] @ sharpen.T,
            method="linear" if self.steps.rule.linear else "flow",
            converged=bool(estimate.converged),
            diagnostics={
                "prior_power": float(estimate.solution.posterior.powers.reshape(-1, 2)[by].sum())
            },
            checks=self._parts.checks(by),
        )
        finding = judged(estimate, by, self._flaws[by], self._doubts)
        parts = [*notes, self._notes, self._motion, self._surroundings]
        if self.chemical:
            parts.append(self._signalling(self.chemical, finding))
        never_meet = bool(problem.by_pair) and problem.by_pair[problem.on][by] is None
        parts += [replace(finding, cause=causes.SELDOM_MEET)] if never_meet else [force, finding]
        free = built(options, problem, *parts, by=by, bandwidth=estimate.drift.forces.bandwidth)
        if options.form is None or never_meet:
            return free
        return with_form(free, options.form, estimate.solution, by, averaging, self._allowance)

    @property
    def steps(self) -> Steps:
        return self.selection.steps

    @cached_property
    def _flaws(self) -> list[tuple[tracker.Flaw, tracker.Flaw]]:
        return tracker.flaws(self.steps)

    @cached_property
    def _forced(self) -> bool:
        """Whether some force shows beyond the distances that the tracker may have spoiled."""
        spoiled = max(flaw.within for flaw in chain(*self._flaws))
        return self.selection.estimate.tests.interaction(spoiled) < SIGNIFICANCE

    @cached_property
    def bias(self) -> float:
        """The rule's own. Without a force, the splines' wiggles say nothing of it."""
        steps = self.steps
        if not steps.rule.linear:
            return 0.0
        return (
            trapezoid_bias(steps)
            if self._forced
            else pair_bias(steps.problem, steps.drift.forces, [])
        )

    @cached_property
    def _parts(self) -> Parts:
        has_a_law = self._forced or self.steps.drift.signal
        return (
            compared(self.steps, self.selection.problem)
            if has_a_law and not self.steps.exact
            else Parts()
        )

    @cached_property
    def _unseen(self) -> float:
        return unseen_share(self.selection.estimate, self.selection.problem.batches) * self._forced

    @cached_property
    def _doubts(self) -> Doubts:
        return Doubts(
            vibrating=0 < self.cage_size < self.steps.problem.spacing,
            ambiguous=is_ambiguous(self.selection),
            placebo_works=self.selection.placebo.works,
            parts_differ=self._parts.differ,
        )

    @cached_property
    def _allowance(self) -> float:
        return bands.allowance(
            self.selection.estimate, self.bias, self._parts.difference, self._unseen
        )

    @cached_property
    def _covariance(self) -> Floats:
        estimate = self.selection.estimate
        rivals = [self.selection.rival] if self.selection.rival else []
        if self._doubts.ambiguous and estimate.drift.kept.get("field"):
            rivals.append(solved(estimate, estimate.drift.keeping({"field": 0})).drift.force)
        return bands.force_covariance(estimate, self._allowance, self._unseen, rivals)

    @cached_property
    def _motion(self) -> OwnMotion:
        return own_motion(self.steps)

    @cached_property
    def _surroundings(self) -> Surroundings:
        estimate = self.selection.estimate
        drift = estimate.drift
        terms = {name: drift.terms[name] for name in OPTIONAL_TERMS if drift.kept.get(name)}
        field = terms.pop("field", None)
        if self.steps.frame_effects:
            field = _mean_pull(self.steps, self._forced)
        if isinstance(waves := drift.terms.get("waves"), Waves):
            field = replace(field or Field.blank(self.steps.problem.recording), waves=waves)  # type: ignore[call-arg]
        assert isinstance(field, Field | None)
        return Surroundings(
            field=field,
            terms=terms,
            alignment=bands.steering(estimate, "alignment"),
            crowding=bands.steering(estimate, "crowding"),
            diagnostics={
                "pull_by_frame": int(self.steps.frame_effects),
                "waves": len(drift.blocks.get("waves", ())) // 2,
            },
        )

    @cached_property
    def _notes(self) -> Notes:
        """The warnings, and the numbers that belong to no other part."""
        selection = self.selection
        estimate = selection.estimate
        options = selection.options
        steps = self.steps
        may_linger = self._forced and not steps.exact and not steps.drift.signal
        past = of_the_past(steps) if may_linger else Placebo()
        # Advice must not name an option that would be refused, or that has been tried.
        may_secrete = steps.history.mean.shape[2] <= 3 and not options.chemical
        may_secrete &= combinations.combine(options.asked | {combinations.CHEMICAL})
        warnings = {
            causes.UNLIKE.get(self._parts.kind, ""): self._parts.differ and not steps.drift.signal,
            **dict.fromkeys(
                about_the_frames(steps, self.bias, may_shoot=not options.chemical), True
            ),
            **dict.fromkeys(
                about_the_fit(estimate, self.bias, self._motion.localisation_error), True
            ),
            causes.AMBIGUOUS: self._doubts.ambiguous,
            causes.SMALL_VIEW: self._unseen > UNSEEN,
            causes.LINGERING + causes.TRY_A_CHEMICAL * may_secrete: past.lingers,
            causes.NOISY_EULER: options.euler_step and not steps.exact,
        }
        eigenvalues = estimate.solution.equations.spectrum(estimate.drift.blocks["pair"])[1]
        diagnostics = {
            "placebo_share": selection.placebo.share,
            "share_of_the_past": past.share,
            "difference_between_parts": self._parts.difference,
            "evidence_for_sum": self._parts.adding_up,
            "frame_interval_bias": self.bias,
            "memory_frames": int(LAGS[steps.errors.filter.terms]),
            "share_at_once": steps.errors.filter.at_once,
            "step_blur": steps.blur,
            "edge_margin": selection.margin,
            "unseen_share": self._unseen,
            "edge_steps": selection.edge_steps,
            "steps_used": steps_in(steps.problem.batches),
            "steps_over_budget": selection.over_budget,
            "iterations": estimate.iterations,
            "rank": len(eigenvalues),
            "condition_number": float(eigenvalues[-1] / eigenvalues[0])
            if len(eigenvalues)
            else 1.0,
        }
        if not steps.rule.linear:
            diagnostics["euler_step"] = options.euler_step or options.noted_step
        return Notes(warnings=holding(warnings), diagnostics=diagnostics)

    def _signalling(self, candidate: ChemicalCandidate, finding: Finding) -> Notes:
        """The chemical or, if there is none, how strong a one the tracks leave room for."""
        estimate = self.selection.estimate
        if signal := estimate.drift.signal:
            lasts, needs_force = candidate.beside_any_force(estimate)
            cause = causes.UNLIKE_A_CHEMICAL * needs_force
            if self._parts.differ:
                cause = causes.UNEVEN_CHEMICAL[self._parts.kind]
            covariance = estimate.solution.covariance("chemical")
            found = chemical.described(signal, covariance, self.bias, lasts, cause)
            p_value = candidate.score(estimate).p_value
            return replace(found, diagnostics=found.diagnostics | {"chemical_p_value": p_value})
        offer = candidate.offer(self.steps)
        passed_over = offer.score.p_value < RARE
        force_holds = finding.interaction_detected and not self._parts.differ
        strongest = abs(offer.strength) + NORMAL_QUANTILE * offer.standard_error
        most = (
            math.inf
            if passed_over
            else strongest * offer.kinetics.reach**2 / offer.kinetics.lifetime
        )
        return Notes(
            estimates={"sensitivity": Parameter(0.0, -most, most)}
            | dict.fromkeys(["reach", "lifetime"], Parameter(0.0)),
            diagnostics={"chemical_p_value": offer.score.p_value},
            warnings=holding({causes.ONLY_A_FORCE: passed_over and force_holds}),
        )


def _mean_pull(steps: Steps, forced: bool) -> Field:
    """By least squares: the field that comes nearest to the steps, less any force."""
    field = Field.blank(steps.problem.recording)
    size = len(field.coefficients)
    gram = np.zeros((size + 1, size + 1))
    for outcome in steps.sample:
        batch = outcome.batch
        table = np.zeros((*batch.points.shape, size + 1))
        field.columns(batch, table[..., :-1])
        table[..., -1] = np.nan_to_num(batch.rates(batch.moves) - forced * outcome.prediction.mean)
        rows = (table[batch.steps] * np.sqrt(batch.durations)[:, None, None]).reshape(-1, size + 1)
        gram += rows.T @ rows
    return field.at(np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1], rcond=1e-8)[0].astype(float))
