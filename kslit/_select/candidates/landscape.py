"""The candidate for a patterned floor: plane waves in the external field.

Particles gather in a floor's hollows, which looks like an attraction. The periodogram says which
waves the residuals call for. A false force can hide them there, and then the placebo gives it away.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from kslit._data.arguments import Ints
from kslit._infer.levels import RARE
from kslit._infer.score import score_test
from kslit._infer.tracks.periodogram import CELLS, Periodogram
from kslit._model.waves import Waves
from kslit._select.search import DROP, Move
from kslit._select.selection import Selection

MOST_WAVES = 120  # the most plane waves in a field
FALSE_WAVES = 0.2  # the share of the waves that may be false discoveries
WAVES_PER_PARTICLE = 1.5  # the most for each particle, or the field could retrace every track


def landscape(selection: Selection) -> Iterator[Move[Selection]]:
    """More waves, or none.

    The first wave must stand out among all that were tried, so that a plain floor stays plain. Once
    one has, the others need only keep the share of false discoveries low.
    """
    steps = selection.steps
    recording = selection.problem.recording
    dim = recording.frames.dim
    if steps.exact or selection.options.field is False or dim > len(CELLS):
        return

    def having(waves: Waves | None) -> Selection:
        return selection.refitted(replace(steps, drift=steps.drift.having(waves=waves)))

    periodogram = Periodogram.of(steps)
    known = steps.drift.terms.get("waves")
    if not isinstance(known, Waves):
        known = Waves(*np.zeros((2, 0, dim)))
    elif not _still_needed(selection):
        yield Move("no waves", DROP, partial(having, None))

    score = periodogram.strongest
    if selection.final and selection.placebo.works:
        # Places gather the particles, but a false force has taken up the residuals.
        # So the density chooses the waves.
        score = selection.placebo.score
        chosen = np.argsort(-periodogram.density * (periodogram.chi_squared[0] + 2))
    elif len(known.vectors) or score.p_value < RARE:
        chosen = _discoveries(periodogram)
    else:
        return
    # Crowded points give each true wave many aliases, so one move at most doubles their number.
    particles = recording.particles_per_frame * recording.runs
    most = min(2 * len(known.vectors) + 6, MOST_WAVES, WAVES_PER_PARTICLE * particles)
    rows = np.hstack([known.vectors, known.directions]).tolist()
    for place in chosen[: 2 * MOST_WAVES]:
        if len(rows) < most:
            rows += [row for row in periodogram.waves(place) if row not in rows]
    if added := len(rows) - len(known.vectors):
        coefficients = np.pad(known.coefficients, (0, 2 * added))
        waves = Waves(*np.hsplit(np.array(rows), 2), coefficients=coefficients)
        yield Move("waves", score.strength, partial(having, waves))


def _discoveries(periodogram: Periodogram) -> Ints:
    """By Benjamini and Hochberg's rule, which suits a few strong waves and many weak ones.

    Of m sorted p-values it keeps the first k, for the greatest k with p_k < `FALSE_WAVES` k / m.
    """
    p_values = periodogram.p_values
    order = np.argsort(p_values, kind="stable")
    ranks = 1 + np.arange(len(order))
    passing = ranks[p_values[order] < FALSE_WAVES * ranks / len(order)]
    return order[: passing.max(initial=0)]


def _still_needed(selection: Selection) -> bool:
    """Whether some wave still shows, beside all else that is now fitted."""
    tests = selection.estimate.tests
    columns = tests.columns("waves")
    each = np.hsplit(columns, columns.shape[1] // 2)
    best = score_test(tests.target, each, tests.fitted(["waves"]), tests.block_scores)
    return best.p_value < RARE
