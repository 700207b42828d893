"""How much evidence the estimator asks for, and how much data it looks at."""

SIGNIFICANCE = 0.01  # the level at which "no interaction" is rejected
RARE = 1e-3  # the level at which a candidate, or a fault of the recording, is accepted
SURE = 3.5  # standard deviations that chance does not give; its square, in chi-squared
BEYOND_DOUBT = 1e-6  # the level asked of a force where an outside pull is there to mimic it
STRONG = 0.25  # the share of a step that makes a force, a pull or an error a large one
WORRYING = 0.1  # the relative error of the force that draws a warning
FEWEST = 20  # steps, frames or pairs on which any judgement is made
BLOCKS = 20  # groups of steps or of tracks, whose scatter gives a variance; twice as many of spots
PILOT_STEPS = 6000  # steps for a pilot fit by shooting; the trapezoid rule gets twice as many
ENOUGH_STEPS = 30_000  # steps from which the errors are described and the checks are made
