"""The report's tables: rows of a name, a value and what it tells the reader."""

from kslit._report.wording import Summary, amount
from kslit._results.display import unit, unit_of
from kslit._results.fit import OWN_MOTION, Fit

Rows = list[tuple[str, str, str]]


CHEMICAL = {
    "reach": "How far the chemical spreads before it decays.",
    "lifetime": "How long it lasts. A value of 0 means too short to time.",
    "sensitivity": "A particle's speed in a unit gradient, if each secretes one unit in unit time.",
    "sensitivity_over_spread": "The strength of the pair force that a fast chemical would give.",
    "cell_size": "The standard deviation of the spot over which a particle secretes and senses.",
}


def _detected(value: float | None, unit_name: str) -> str:
    return amount(value, unit_name) if value else "none detected"


def _estimated(fit: Fit, name: str) -> str:
    found = fit.parameters[name]
    return f"{found} {unit_of(name, fit._units)}".strip() if found.value else "none detected"


def force(fit: Fit) -> Rows:
    """The numbers that describe the force, with their 95% intervals."""
    meanings = {
        "peak_attraction": "The greatest speed that one neighbour gives toward itself.",
        "range": "Where the attraction, or else the repulsion, has fallen to a tenth of its peak.",
    }
    rows = [
        (name, str(found), f"A parameter of the form “{fit.form}”.")
        for name, found in fit.estimates.items()
        if name not in OWN_MOTION
        and not (name in CHEMICAL and "chemical_p_value" in fit.diagnostics)
    ]
    return rows + [
        (name.replace("_", " ").capitalize(), _estimated(fit, name), meaning)
        for name, meaning in meanings.items()
        if name not in fit.estimates
    ]


def chemical(fit: Fit) -> Rows:
    """The chemical's constants, with their 95% intervals."""
    return [
        (
            name.replace("_", " ").capitalize(),
            f"{fit.parameters[name]} {unit_of(name, fit._units)}",
            meaning,
        )
        for name, meaning in CHEMICAL.items()
        if fit.chemical
    ]


def own_motion(fit: Fit, summary: Summary) -> Rows:
    """What is left of the motion once the forces are taken out."""
    units = summary["units"]
    numbers = summary["diagnostics"]
    return [
        (
            "Speed",
            _estimated(fit, "speed"),
            "Root-mean-square speed of self-propulsion, or of coasting.",
        ),
        (
            "Persistence",
            _estimated(fit, "persistence"),
            "How long a heading lasts. About one frame may only mean smoothed tracks.",
        ),
        (
            "Diffusion constant",
            _estimated(fit, "diffusion"),
            "Strength of the random motion that has no heading.",
        ),
        (
            "Localisation error",
            _detected(summary["localisation_error"], unit(units, 1)),
            "Standard deviation of the measurement noise in each coordinate.",
        ),
        (
            "Force that acts at once",
            f"{numbers.get('share_at_once', 1):.0%}",
            "The rest first changes the velocity, as with inertia or steering.",
        ),
        (
            "Autocorrelation",
            amount(numbers.get("autocorrelation")),
            "Between successive steps. A heading makes it positive, and measurement noise "
            "negative. The fit allows for it.",
        ),
    ]


def set_aside(summary: Summary) -> Rows:
    """What the fit left out or mended."""
    numbers = summary["diagnostics"]
    length = unit(summary["units"], 1)
    return [
        (
            "Steps used",
            f"{numbers['steps_used']:,} of {numbers['steps_available']:,}",
            "A step joins two detections of one track in neighbouring frames.",
        ),
        (
            "Steps near the edge",
            f"{numbers.get('edge_steps', 0):,}",
            f"They start within {amount(numbers.get('edge_margin', 0), length)} of the edge of "
            "the view, where walls or unseen neighbours act. Their particles still act on others.",
        ),
        (
            "Wrong links",
            f"{numbers.get('wrong_links', 0):,}",
            "Sudden jumps past another particle. The tracks were cut there.",
        ),
        (
            "Detections of debris",
            f"{numbers.get('debris_detections', 0):,}",
            "Tracks that never move. They neither step nor act on the others.",
        ),
        (
            "Shake of the stage",
            _detected(numbers.get("stage_shake"), length),
            "The jolt of a whole frame in each coordinate, which was taken out.",
        ),
        (
            "Bridged gaps",
            f"{numbers['bridged_gaps']:,}",
            "Missed detections filled in, only so that they still act on the others.",
        ),
    ]


def without_links(fit: Fit, summary: Summary) -> Rows:
    """What a fit to snapshots or to densities found beside the force."""
    numbers = summary["diagnostics"]
    meanings = {
        "p_value": ("p-value", "How often data with no force would give evidence this strong."),
        "missed_share": ("Share missed", "Of the particles, in each frame. It is allowed for."),
        "excess_over_two_frames": (
            "Excess spread",
            "Over two frames, as a share of that over one. It is zero for Brownian motion.",
        ),
        "frame_interval_bias": ("Frame-interval bias", "The relative error to expect from it."),
        "dispersion": ("Dispersion", "The misfit over what noise explains. Under 2 is good."),
        "background": ("Background", "A constant that was taken from every pixel."),
        "faded_share": ("Share faded", "What the total lost between the first frame and the last."),
        "pixel_size": ("Pixel size", "As fitted. A large frame is binned."),
    }
    first = "Diffusion constant", _estimated(fit, "diffusion"), "Strength of the random motion."
    return [first] + [
        (name, amount(numbers[key]), meaning)
        for key, (name, meaning) in meanings.items()
        if key in numbers
    ]


def _bandwidth(summary: Summary) -> Rows:
    if not summary["bandwidth"]:
        return []
    numbers = summary["diagnostics"]
    origin = "as given"
    if "bandwidth_lower" in numbers:
        ends = (f"{numbers[f'bandwidth_{end}']:#.4g}" for end in ("lower", "upper"))
        origin = f"learned, with a 95% interval from {' to '.join(ends)}"
    value = f"{summary['bandwidth']:#.4g} {unit(summary['units'], 1)}".strip()
    return [("Bandwidth", value, f"The width of the smoothed diffusion, {origin}.")]


def diagnostics(summary: Summary) -> Rows:
    """How well the model fits, and how it was fitted."""
    numbers = summary["diagnostics"]
    length = unit(summary["units"], 1)
    p_value = numbers["p_value"]
    bias = numbers["frame_interval_bias"]
    return [
        *_bandwidth(summary),
        (
            "p-value",
            "below 1e-10" if p_value is not None and p_value < 1e-10 else amount(p_value),
            "How often particles that do not interact would give evidence this strong.",
        ),
        (
            "Prediction error",
            amount(numbers["held_out_error"], length),
            "Root-mean-square error over one step, on steps held out of the fit.",
        ),
        (
            "Without interaction",
            amount(numbers["held_out_error_without_interaction"], length),
            "The same with no profile. Where noise dominates a step, the two are close.",
        ),
        (
            "Placebo",
            f"{max(numbers.get('placebo_share', 0), 0):.0%}",
            "How much of the force the neighbours of a distant time take over. Small is good.",
        ),
        (
            "Frame-interval bias",
            amount(None) if bias is None else f"{bias:.1%}",
            "Relative error expected because forces change between frames. Small is good.",
        ),
        (
            "Particles per frame",
            amount(numbers["particles_per_frame"]),
            "The median count. "
            + ("Forces are divided by it." if summary["scaling"] == "mean" else "Forces add up."),
        ),
        (
            "Condition number",
            amount(numbers["condition_number"]),
            "Large when the data hardly tell some shapes of profile apart.",
        ),
        (
            "Method",
            summary["method"],
            f"{'Converged' if summary['converged'] else 'Did not converge'}; "
            f"iterations: {numbers['iterations']}.",
        ),
    ]
