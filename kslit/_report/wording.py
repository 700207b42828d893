"""Put a summary into plain words."""

from collections.abc import Mapping, Sequence
from typing import Any

from kslit._diagnose.parts import FAVOURED
from kslit._infer.levels import SIGNIFICANCE
from kslit._results.causes import BY_SPECIES, POOLED
from kslit._results.display import unit

Summary = Mapping[str, Any]
_KINDS = {
    "tracks": "tracks",
    "snapshots": "snapshots: detections without links",
    "densities": "a film of a density",
}
_MOST_LISTED = 12
_PLAIN_HEADING = 0.1  # a lower correlation of successive steps is left to the tables


def amount(value: float | None, unit_name: str = "") -> str:
    """Write a number to three digits, with its unit."""
    if value is None:
        return "not available"
    digits = f"{value:,.0f}" if 999.5 <= abs(value) < 1e9 else f"{value:.3g}"
    return f"{digits} {unit_name}".strip()


def duration(value: float | None, units: Mapping[str, str]) -> str:
    """Write a length of time."""
    return amount(value, {"frame": "frames", "": "units of time"}.get(units["time"], units["time"]))


def printable(text: str) -> str:
    """Users' text, without the characters that would steer a terminal or break a line."""
    return "".join(c if c.isprintable() else "\N{REPLACEMENT CHARACTER}" for c in text)


def verdict(summary: Summary) -> list[str]:
    """A headline, then the sentences that qualify it."""
    sentences = _of_a_mixture(summary) if "pairs" in summary else _of_one_force(summary)
    if len(summary["species"]) > 1 and "pairs" not in summary:
        sentences.append(POOLED + BY_SPECIES.format("--by-species"))
    if kind := _KINDS.get(summary["method"]):
        sentences.append(f"The data were taken for {kind}, and the motion for Brownian.")
    if summary["units"]["time"] == "frame":
        sentences.append("Rates are per frame.")
    own = [pair for pair in summary.get("pairs", ()) if pair["on"] == pair["by"]] or [summary]
    if left := sum(part["diagnostics"].get("steps_over_budget", 0) for part in own):
        sentences.append(f"To save time {left:,} steps were left out; --all-steps uses them all.")
    if not summary["converged"]:
        sentences.append("The fit did not converge, so treat all of this as provisional.")
    if count := len(summary["warnings"]):
        which = "the warning" if count == 1 else f"the {count} warnings"
        sentences.append(f"Read {which} before relying on this.")
    return sentences


def _of_a_mixture(summary: Summary) -> list[str]:
    findings = [pair["finding"] for pair in summary["pairs"]]
    found = findings.count("interaction")
    open_ = findings.count("undecided")
    headline = {
        "interaction": f"A force was found in {found} of {len(findings)} ordered pairs of species.",
        "undecided": "These data cannot decide whether the species interact.",
        "none": "No interaction was detected, within or between the species.",
    }[summary["finding"]]
    telling = [
        each for each in summary["reciprocity"] if each["finding"] not in ("none", "undecided")
    ]
    sentences = [headline, *(each["verdict"] for each in telling)]
    if open_:
        sentences.append(f"{open_} of the pairs {'is' if open_ == 1 else 'are'} undecided.")
    for pair in summary["pairs"]:
        if pair["on"] == pair["by"]:
            sentences += [
                f"“{pair['on']}”: {each}" for each in _steered(pair, unit(summary["units"], 1))
            ]
    return sentences + _about_a_field(summary)


def pair_verdict(pair: Summary) -> str:
    """What was found of the force on one species by another."""
    length = unit(pair["units"], 1)
    if pair["finding"] == "undecided":
        said = f"undecided. {pair['cause']}"
    elif pair["finding"] == "none":
        numbers = pair["diagnostics"]
        speed = unit(pair["units"], 1, per_time=True)
        said = (
            f"none was detected, though up to {amount(numbers['unseen_force'], speed)} within a "
            f"distance of {amount(numbers['unseen_within'], length)} could have gone unseen."
        )
    else:
        said = f"{_signs(pair, length) or 'there is one, but its sign is unclear'}."
    return " ".join([f"The force on “{pair['on']}” by “{pair['by']}”: {said}", *_spoiled(pair)])


def reciprocity_verdict(species: Sequence[str], finding: str, mover: str | None) -> str:
    """How the forces between two species compare."""
    one, other = (f"“{name}”" for name in sorted(species, key=lambda name: name != mover))
    forces = f"forces between {one} and {other}"
    return {
        "mutual": f"The {forces} are equal and opposite, within their bands.",
        "chase": f"The {forces} are not mutual: {one} chases {other}, which flees.",
        "one-way": f"The {forces} are not mutual: only {one} is seen to respond.",
        "unequal": f"The {forces} are not equal and opposite. One may just be more mobile.",
        "none": f"No {forces} were detected.",
        "undecided": f"The data cannot tell whether the {forces} are equal and opposite.",
    }[finding]


def _signs(summary: Summary, length: str) -> str:
    found = sorted(
        (kind for kind in ("attraction", "repulsion") if summary[kind]), key=summary.__getitem__
    )
    return ", and ".join(f"{kind} {_ranges(summary[kind], length)}" for kind in found)


def _spoiled(summary: Summary) -> list[str]:
    if not summary["spoiled_below"]:
        return []
    flaws = {
        "loses close pairs": summary["diagnostics"].get("unresolved_below"),
        "does not let tracks cross": summary["diagnostics"].get("uncrossed_below"),
    }
    below = amount(summary["spoiled_below"], unit(summary["units"], 1))
    return [
        f"The tracker {' and '.join(flaw for flaw, within in flaws.items() if within)}, so "
        f"distances below {below} are not judged."
    ]


def _steered(summary: Summary, length: str) -> list[str]:
    words = {
        "alignment": ("Headings align with", "Headings turn against"),
        "crowding": ("Particles slow down in a crowd of", "Particles speed up in a crowd of"),
    }
    return [
        f"{either[found['peak'] < 0]} neighbours within about {amount(found['range'], length)}. "
        f"This {name} was fitted alongside and is not counted as interaction."
        for name, either in words.items()
        if (found := summary[name])
    ]


def _about_a_field(summary: Summary) -> list[str]:
    if any(part["diagnostics"].get("waves") for part in summary.get("pairs", [summary])):
        return [
            "The place matters, as on a patterned floor. That landscape was fitted alongside as an "
            "external field, and is not counted as interaction."
        ]
    if summary["external_field"]:
        return [
            "An external field, such as a drift or a pull towards one place, was fitted alongside "
            "and is not counted as interaction."
        ]
    if summary["options"].get("field") == "off":
        return ["No external field was allowed, so an outside pull can pass for attraction."]
    return []


def _of_one_force(summary: Summary) -> list[str]:
    units = summary["units"]
    length = unit(units, 1)
    found = [kind for kind in ("attraction", "repulsion") if summary[kind]]
    numbers = summary["diagnostics"]
    if summary["finding"] == "undecided":
        sentences = ["These data cannot decide whether the particles interact.", summary["cause"]]
    elif summary["finding"] == "none":
        sentences = ["No interaction was detected.", _unseen(summary)]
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
        sentences = [headline, f"The band shows {_signs(summary, length)}."]
    sentences = _with_chemical(summary, sentences)
    peak = summary["parameters"]["peak_attraction"]
    if summary["attraction"] and peak["value"]:
        speed = amount(peak["value"], unit(units, 1, per_time=True))
        whole = summary["method"] == "densities" and summary["scaling"] == "mean"
        source = "The whole mass, put in one place," if whole else "One neighbour"
        sentences.append(f"{source} draws a particle at up to {speed}.")
    if summary["form"] and numbers["form_p_value"] >= SIGNIFICANCE:
        sentences.append(f"A free spline fits no better than the form “{summary['form']}”.")
    if abs(numbers.get("evidence_for_sum", 0)) > FAVOURED:
        favoured = "add up" if numbers["evidence_for_sum"] > 0 else "are divided by the count"
        sentences.append(f"The runs differ in count, and favour forces that {favoured}.")
    sentences.append(f"The data cover distances {_ranges([summary['support']], length)}.")
    if found and (blur := numbers.get("step_blur", 0)) > summary["support"][0]:
        sentences.append(
            f"A pair diffuses by {amount(blur, length)} in one step, so below that the profile is "
            "extrapolated."
        )
    sentences += _spoiled(summary) + _about_a_field(summary) + _steered(summary, length)
    if summary["speed"] and numbers["autocorrelation"] > _PLAIN_HEADING:
        speed = amount(summary["speed"], unit(units, 1, per_time=True))
        sentences.append(
            f"On its own a particle moves at about {speed}, and keeps its heading for about "
            f"{duration(summary['persistence'], units)}."
        )
    if summary["localisation_error"]:
        error = amount(summary["localisation_error"], length)
        sentences.append(f"The positions carry a localisation error of about {error}.")
    return sentences


def _with_chemical(summary: Summary, force: list[str]) -> list[str]:
    """A chemical takes the headline, and what is said of the `force` is then about contact."""
    if not summary["chemical"]:
        return force + ["No chemical was found."] * ("chemical_p_value" in summary["diagnostics"])
    found = summary["parameters"]
    units = summary["units"]
    reach, size = (amount(found[name]["value"], unit(units, 1)) for name in ("reach", "cell_size"))
    life = found["lifetime"]
    lasts = ("about " if life["value"] else "at most ") + duration(
        life["value"] or life["upper"], units
    )
    kind = "an attractant" if summary["chemical"]["sensitivity"] > 0 else "a repellent"
    return [
        f"The particles secrete {kind}.",
        f"For a cell size of {size}, it reaches about {reach} and lasts {lasts}.",
        f"What follows is about the contact force beside it. {force[0]}",
        *force[1:],
    ]


def _unseen(summary: Summary) -> str:
    units = summary["units"]
    numbers = summary["diagnostics"]
    if numbers.get("unseen_force") is None:
        return "A force too weak or too short-ranged for these data is not ruled out."
    return (
        f"Between particles within {amount(numbers['unseen_within'], unit(units, 1))} of each "
        f"other, a force φ(r) r of up to {amount(numbers['unseen_force'], unit(units, 1, True))} "
        "could have gone unseen, and so could a stronger one of shorter range."
    )


def _ranges(ranges: Sequence[Sequence[float]], length: str) -> str:
    if len(ranges) > 3:
        return f"in {len(ranges)} stretches {_ranges([(ranges[0][0], ranges[-1][1])], length)}"
    *first, last = [f"from {amount(low)} to {amount(high, length)}" for low, high in ranges]
    return f"{', '.join(first)} and {last}" if first else last


def source_facts(source: Summary) -> list[tuple[str, str]]:
    """What was understood of one file, as labels and values."""
    units = source["units"]
    source = {"set_aside": {}, "constant_axes": (), "columns": {}, "kind": "tracks", **source}
    counts = {key: f"{n:,}" if (n := source.get(key)) else "" for key in ("rows", "tracks")}
    pixels = " by ".join(map(str, source.get("pixels", ())))
    sizes = " by ".join(f"{side:g}" for side in source.get("pixel_size", ()))
    set_aside = "; ".join(f"{count:,} ({reason})" for reason, count in source["set_aside"].items())
    constant = "".join(f"; {axis} is constant and was dropped" for axis in source["constant_axes"])
    sides = ["open" if side is None else f"{side:g}" for side in source["box"] or ()]
    interval = "unknown, so rates are per frame"
    if source["dt"] is not None:
        interval = f"{source['dt']:g} {units['time']}".strip()
    facts = [
        ("File", source["file"]),
        ("Taken for", _KINDS[source["kind"]]),
        ("Format", source["format"]),
        ("Columns", ", ".join(f"{role} = {name}" for role, name in source["columns"].items())),
        ("Rows", counts["rows"]),
        ("Pixels", pixels and f"{pixels}, each {sizes}"),
        ("Set aside", set_aside or "none"),
        ("Tracks", counts["tracks"]),
        ("Species", _census(source)),
        ("Frames", f"{source['frames']:,}"),
        ("Runs", f"{source['runs']:,}"),
        ("Dimensions", f"{source['dim']} ({', '.join(source['axes'])}){constant}"),
        ("Frame interval", interval),
        ("Length unit", units["length"] or "not stated"),
        ("Periodic box", " by ".join(sides) or "none"),
    ]
    return [(label, value) for label, value in facts if value]


def _census(source: Summary) -> str:
    counts = source.get("species", {})
    listed = [
        f"{printable(name)} ({count:,} track{'s' * (count > 1)})" for name, count in counts.items()
    ]
    more = len(listed) - _MOST_LISTED
    said = ", ".join(listed[:_MOST_LISTED]) + f" and {more:,} more" * (more > 0)
    if changed := source.get("relabelled"):
        said += (
            f"; each track has its most frequent label, which {changed:,} of the detections lack"
        )
    return said
