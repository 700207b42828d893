"""Build the tables, the summary, the figures and the page from a fit, and write them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from kslit._data.tracks import Tracks
from kslit._data.unlinked import Densities, Snapshots
from kslit._report import plots, tables, wording
from kslit._report.checks import checks_figure, parts_figure, steering_figure
from kslit._report.frames import chemical_figure, frames_figure, points_of
from kslit._report.prediction import Prediction, predicted, prediction_figure
from kslit._report.summary import force_table, profile_table, summarise
from kslit._report.writing import as_csv, as_vectors, rendered, write_folder
from kslit._results.fit import Fit, MixtureFit


def write_results(
    data: Tracks | Snapshots | Densities,
    fit: Fit | MixtureFit,
    folder: Path,
    options: Mapping[str, object],
    vectors: bool = False,
) -> dict[str, Any]:
    """Write `RESULT_FILES` into `folder`, perhaps with each figure, and return the summary."""
    table = profile_table(fit)
    linked = isinstance(data, Tracks)
    tracks = data if isinstance(data, Tracks) else points_of(data)
    summary = summarise(tracks, fit, table, options)
    seen = (
        plots.tracks_figure(data, bool(fit.species))
        if isinstance(data, Tracks)
        else frames_figure(data)
    )
    figures = {"tracks": seen}
    parts = []
    if isinstance(fit, MixtureFit):
        figures["force"] = plots.grid_figure(table, summary)
        for number, on in enumerate(fit.species, start=1):
            own = (pair for pair in summary["pairs"] if pair["on"] == on)
            clearest = min(own, key=lambda pair: pair["diagnostics"].get("p_value", 1.0))
            if clearest["diagnostics"]["steps_used"]:
                force = fit.between(on, clearest["by"])
                parts.append(_part(tracks, force, summary | clearest, figures, f"-{number}"))
    else:
        figures["force"] = plots.profile_figure(table, summary, fit.checks.get("free_spline"))
        parts.append(_part(tracks, fit, summary, figures, ""))
    prediction = Prediction("") if isinstance(data, Densities) else predicted(tracks, fit)
    if prediction.curves:
        figures["prediction"] = prediction_figure(prediction, summary["units"])
    headline, *sentences = wording.verdict(summary)
    drawings = as_vectors(figures) if vectors else {}
    summary["figures"] = list(drawings)
    page = rendered(
        "report.html",
        figures,
        summary=summary,
        headline=headline,
        sentences=sentences,
        parts=parts,
        prediction=prediction.note,
        shown=linked and plots.shown_tracks(tracks),
        sources=[wording.source_facts(source) for source in summary["sources"]],
    )
    texts = {"profile.csv": as_csv(table), "force.csv": as_csv(force_table(fit))}
    write_folder(folder, {"fit.npz": fit, "report.html": page, **texts, **drawings}, summary)
    return summary


def _part(
    tracks: Tracks, fit: Fit, summary: dict[str, Any], figures: dict[str, Figure], suffix: str
) -> dict[str, object]:
    """What the page says of all the particles, or of one species. It adds to the `figures`."""
    if fit.checks:
        figures[f"checks{suffix}"] = checks_figure(fit.checks, summary)
    if "parts" in fit.checks:
        figures[f"parts{suffix}"] = parts_figure(fit.checks["parts"], summary)
    if fit.alignment or fit.crowding:
        figures[f"steering{suffix}"] = steering_figure(fit, summary)
    if fit.chemical:
        figures["chemical"] = chemical_figure(tracks, fit)
    if fit.field:
        figures[f"field{suffix}"] = plots.field_figure(tracks, fit.field)
    part = {
        "pair": fit.pair,
        "suffix": suffix,
        "pull_by_frame": fit.diagnostics.get("pull_by_frame"),
        "force": tables.force(fit),
        "chemical": tables.chemical(fit),
    }
    if fit.method in ("snapshots", "densities"):
        return part | {
            "motion": [],
            "set_aside": [],
            "diagnostics": tables.without_links(fit, summary),
        }
    return part | {
        "motion": tables.own_motion(fit, summary),
        "set_aside": tables.set_aside(summary),
        "diagnostics": tables.diagnostics(summary),
    }
