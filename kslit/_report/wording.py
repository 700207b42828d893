"""Put a summary into plain words."""

from collections.abc import Mapping, Sequence
from typing import Any

Summary = Mapping[str, Any]


def unit(units: Mapping[str, str], length: int = 0, per_time: bool = False) -> str:
    """Name the unit of length to a power, perhaps per time, as in 'µm² per s'."""
    space = f"{units['length'] or 'length'}{'²' * (length == 2)}" if length else ""
    if not per_time:
        return units["length"] and space
    return f"{space} per {units['time'] or 'unit time'}".strip()


def amount(value: float | None, unit_name: str = "") -> str:
    """Write a number to three digits, with its unit."""
    if value is None:
        return "not available"
    digits = f"{value:,.0f}" if 999.5 <= abs(value) < 1e9 else f"{value:.3g}"
    return f"{digits} {unit_name}".strip()


def verdict(summary: Summary) -> list[str]:
    """A headline, then the sentences that qualify it."""
    units = summary["units"]
    length = unit(units, 1)
    found = [kind for kind in ("attraction", "repulsion") if summary[kind]]
    if not summary["interaction_detected"]:
        sentences = [
            "No interaction was detected.",
            "The steps do not give enough evidence that the particles act on one another. A force "
            "too weak or too short-ranged for these data is not ruled out.",
        ]
    elif not found:
        sentences = [
            "An interaction was detected, but its sign is unclear.",
            "The band includes zero at nearly every distance.",
        ]
    else:
        headline = {
            "attraction": "The particles attract one another.",
            "repulsion": "The particles repel one another.",
        }.get(" ".join(found), "The particles attract at some distances and repel at others.")
        found.sort(key=lambda kind: summary[kind][0])
        shown = ", and ".join(f"{kind} {_ranges(summary[kind], length)}" for kind in found)
        sentences = [headline, f"The band shows {shown}."]
    sentences.append(f"The data cover distances {_ranges([summary['support']], length)}.")
    errors = [summary["diagnostics"][f"held_out_error{k}"] for k in ("", "_without_interaction")]
    if summary["interaction_detected"] and None not in errors and errors[0] >= errors[1]:
        sentences.append("The profile does not improve the prediction of held-out steps.")
    if summary["external_field"]:
        sentences.append(
            "An external field, such as a drift or a pull towards one place, was fitted alongside "
            "and is not counted as interaction."
        )
    elif summary["options"].get("field") == "off":
        sentences.append(
            "No external field was allowed, so an outside pull can pass for attraction."
        )
    if summary["localisation_error"]:
        error = amount(summary["localisation_error"], length)
        sentences.append(f"The positions carry a localisation error of about {error}.")
    if units["time"] == "frame":
        sentences.append("Rates are per frame.")
    if not summary["converged"]:
        sentences.append("The fit did not converge, so treat all of this as provisional.")
    if count := len(summary["warnings"]):
        which = "the warning" if count == 1 else f"the {count} warnings"
        sentences.append(f"Read {which} before relying on this.")
    return sentences


def _ranges(ranges: Sequence[Sequence[float]], length: str) -> str:
    if len(ranges) > 3:
        return f"in {len(ranges)} stretches {_ranges([(ranges[0][0], ranges[-1][1])], length)}"
    *first, last = [f"from {amount(low)} to {amount(high, length)}" for low, high in ranges]
    return f"{', '.join(first)} and {last}" if first else last


def diagnostics(summary: Summary) -> list[tuple[str, str, str]]:
    """Rows of a name, a value and what it tells the reader."""
    units, numbers = summary["units"], summary["diagnostics"]
    length = unit(units, 1)
    p_value = numbers["p_value"]
    error, bias = summary["localisation_error"], numbers["frame_interval_bias"]
    return [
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
            "Diffusion constant",
            amount(summary["diffusion"], unit(units, 2, per_time=True)),
            "Strength of the random motion that the forces leave unexplained.",
        ),
        (
            "Localisation error",
            amount(error, length) if error else "none detected",
            "Standard deviation of the measurement noise in each coordinate.",
        ),
        (
            "Autocorrelation",
            amount(numbers.get("autocorrelation")),
            "Between successive residuals. The model expects zero; persistent motion or inertia "
            "makes it positive, and measurement noise negative.",
        ),
        (
            "Frame-interval bias",
            amount(None) if bias is None else f"{bias:.1%}",
            "Relative error expected because forces change between frames. Small is good.",
        ),
        (
            "Steps used",
            f"{numbers['steps_used']:,} of {numbers['steps_available']:,}",
            "A step joins two detections of one track in neighbouring frames.",
        ),
        (
            "Bridged gaps",
            f"{numbers['bridged_gaps']:,}",
            "Missed detections filled in, only so that they still act on the others.",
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


def source_facts(source: Summary) -> list[tuple[str, str]]:
    """What was understood of one file, as labels and values."""
    units = source["units"]
    set_aside = "; ".join(f"{count:,} ({reason})" for reason, count in source["set_aside"].items())
    constant = "".join(f"; {axis} is constant and was dropped" for axis in source["constant_axes"])
    sides = ["open" if side is None else f"{side:g}" for side in source["box"] or ()]
    interval = "unknown, so rates are per frame"
    if source["dt"] is not None:
        interval = f"{source['dt']:g} {units['time']}".strip()
    facts = [
        ("File", source["file"]),
        ("Format", source["format"]),
        ("Columns", ", ".join(f"{role} = {name}" for role, name in source["columns"].items())),
        ("Rows", f"{source['rows']:,}"),
        ("Set aside", set_aside or "none"),
        ("Tracks", f"{source['tracks']:,}"),
        ("Frames", f"{source['frames']:,}"),
        ("Runs", f"{source['runs']:,}"),
        ("Dimensions", f"{source['dim']} ({', '.join(source['axes'])}){constant}"),
        ("Frame interval", interval),
        ("Length unit", units["length"] or "not stated"),
        ("Periodic box", " by ".join(sides) or "none"),
    ]
    return [(label, value) for label, value in facts if value]
