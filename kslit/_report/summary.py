"""What profile.csv and summary.json hold."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from kslit import __version__
from kslit._data.tracks import Tracks
from kslit._report import wording
from kslit._results.curve import Curve
from kslit._results.display import unit
from kslit._results.fit import Fit, MixtureFit

# A stretch of distances with a smaller share of the pairs is too thin to name in a verdict.
_SMALLEST_SHARE = 0.001


def profile_table(fit: Fit | MixtureFit) -> pd.DataFrame:
    """Each profile, its band and the density of pair distances, on the fit's own grid."""
    if isinstance(fit, MixtureFit):
        parts = [profile_table(f).assign(on=f.pair[0], by=f.pair[1]) for f in fit.pairs]
        return pd.concat(parts, ignore_index=True)
    r = fit.grid(points=400)
    lower, upper = fit.band(r)
    return pd.DataFrame(
        {"r": r, "phi": fit.profile(r), "lower": lower, "upper": upper, "density": fit.density(r)}
    )


def force_table(fit: Fit | MixtureFit) -> pd.DataFrame:
    """The speed that one neighbour gives, where the data support it, with units in the header."""
    if isinstance(fit, MixtureFit):
        parts = [force_table(f).assign(on=f.pair[0], by=f.pair[1]) for f in fit.pairs]
        return pd.concat(parts, ignore_index=True)
    return pd.DataFrame(dict(zip(speed_columns(fit._units), fit._speeds(), strict=True)))


def speed_columns(units: Mapping[str, str]) -> list[str]:
    """Headers for a distance, a speed and the ends of its band."""
    speeds = (f"{name} ({unit(units, 1, per_time=True)})" for name in ("speed", "lower", "upper"))
    return [f"distance ({units['length'] or 'length'})", *speeds]


def stretches(table: pd.DataFrame, where: pd.Series) -> list[list[float]]:
    """The ranges of distance over which `where` holds, leaving out those with hardly a pair."""
    r = table["r"].to_numpy()
    share = table["density"].to_numpy() * np.gradient(r)
    edges = np.flatnonzero(np.diff(where.to_numpy(), prepend=False, append=False))
    return [
        [float(r[start]), float(r[stop - 1])]
        for start, stop in edges.reshape(-1, 2)
        if stop - start > 1 and share[start:stop].sum() >= _SMALLEST_SHARE * share.sum()
    ]


def summarise(
    tracks: Tracks, fit: Fit | MixtureFit, table: pd.DataFrame, options: Mapping[str, object]
) -> dict[str, Any]:
    """Everything that summary.json holds, as strict JSON values."""
    reading = [
        f"{source['file']}: {message}" if len(tracks.sources) > 1 else message
        for source in tracks.sources
        for message in source["warnings"]
    ]
    units = {"length": tracks.length_unit, "time": tracks.time_unit}
    found = _of_a_mixture(fit, units) if isinstance(fit, MixtureFit) else _of_one_force(fit, table)
    summary = strict(
        {
            **found,
            "species": () if tracks.species is None else tracks._settled_species()[0],
            "units": units,
            "dim": tracks.dim,
            "box": tracks.box,
            "warnings": [*reading, *fit.warnings],
            "options": options,
            "sources": tracks.sources,
            "version": __version__,
        }
    )
    return {"verdict": " ".join(wording.verdict(summary)), **summary}


def _of_one_force(fit: Fit, table: pd.DataFrame) -> dict[str, Any]:
    trusted = table["r"].between(*fit.support) & bool(fit.interaction_detected)
    trusted &= table["r"] >= fit.spoiled_below
    half = fit._widening * (table["upper"] - table["lower"]) / 2
    return {
        "finding": fit.finding,
        "cause": fit.cause,
        "interaction_detected": bool(fit.interaction_detected),
        "attraction": stretches(table, trusted & (table["phi"] > half)),
        "repulsion": stretches(table, trusted & (table["phi"] < -half)),
        "support": fit.support,
        "spoiled_below": fit.spoiled_below,
        "form": fit.form,
        "parameters": {name: asdict(found) for name, found in fit.parameters.items()},
        "neighbour_weight": fit.neighbour_weight,
        "diffusion": fit.diffusion,
        "speed": fit.speed,
        "persistence": fit.persistence,
        "localisation_error": fit.localisation_error,
        "bandwidth": fit.bandwidth,
        "external_field": fit.field is not None,
        "chemical": fit.chemical and asdict(fit.chemical),
        "alignment": _strongest(fit.alignment),
        "crowding": _strongest(fit.crowding),
        "scaling": fit.scaling,
        "method": fit.method,
        "converged": bool(fit.converged),
        "diagnostics": fit.diagnostics,
    }


def _strongest(curve: Curve | None) -> dict[str, float] | None:
    """Its value where it is surest, and the distance up to which it keeps a tenth of that."""
    if curve is None:
        return None
    r = np.linspace(0, curve.reach, 200)
    surest = np.argmax(np.abs(curve(r)) - np.ptp(curve.band(r), axis=0) / 2)
    faded = (r > r[surest]) & (curve(r) / curve(r[surest]) < 0.1)
    return {"peak": float(curve(r[surest])), "range": r[faded].min(initial=curve.reach)}


def _of_a_mixture(fit: MixtureFit, units: dict[str, str]) -> dict[str, Any]:
    """The keys of a pooled fit are all there. Those that differ between pairs are left empty."""
    pairs = []
    relations = []
    for force in fit.pairs:
        pair = {
            "on": force.pair[0],
            "by": force.pair[1],
            **_of_one_force(force, profile_table(force)),
        }
        pairs.append({"verdict": wording.pair_verdict(strict(pair) | {"units": units}), **pair})
    for two in combinations(fit.species, 2):
        found = fit.reciprocity(*two)
        verdict = wording.reciprocity_verdict(two, found.finding, found.mover)
        relations.append({"verdict": verdict, "species": two, **asdict(found)})
    return dict.fromkeys(_of_one_force(fit.pairs[0], profile_table(fit.pairs[0]))) | {
        "finding": fit.finding,
        "cause": "",
        "interaction_detected": fit.interaction_detected,
        "attraction": [],
        "repulsion": [],
        "bandwidth": pairs[0]["bandwidth"],
        "external_field": any(pair["external_field"] for pair in pairs),
        "scaling": pairs[0]["scaling"],
        "method": "flow" if any(pair["method"] == "flow" for pair in pairs) else "linear",
        "converged": fit.converged,
        "diagnostics": {"relabelled": fit.relabelled},
        "pairs": pairs,
        "reciprocity": relations,
    }


def strict(value: object) -> Any:
    """Plain Python values, with None for what JSON cannot hold."""
    if isinstance(value, Mapping):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [strict(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
