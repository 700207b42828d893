"""What ``kslit compare`` writes."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from kslit import __version__
from kslit._figures.style import new_figure, styled
from kslit._report import tables
from kslit._report.plots import drawable
from kslit._report.summary import speed_columns, strict
from kslit._report.writing import as_csv, as_vectors, rendered, write_folder
from kslit._results.comparison import Comparison, Mean
from kslit._results.display import draw_speeds


@styled()
def comparison_figure(comparison: Comparison) -> Figure:
    """The conditions with their films, and how each differs from the first."""
    figure, (means, differences) = new_figure(1, 2, size=(9.0, 4.2))
    names = drawable(list(comparison.films))
    short = Comparison({names[name].replace(r"\$", "$"): f for name, f in comparison.films.items()})
    first, *rest = short.films
    short.plot(means).set_title("Each condition, and its films")
    differences.plot([], [])  # so that each keeps its colour
    curves = {name: short._speeds(short.difference(name, first)) for name in rest}
    draw_speeds(differences, curves, short._every[0]._units).set_title(
        f"Difference from {[*names.values()][0]}"
    )
    return figure


def write_comparison(
    comparison: Comparison, folder: Path, options: Mapping[str, object], reading: Sequence[str]
) -> dict[str, Any]:
    """Write `COMPARISON_FILES` and the figure, and return the summary. `reading` are warnings."""
    (first, *rest) = comparison.films
    units = comparison._every[0]._units
    curves = {(name, "mean"): mean for name, mean in comparison.means.items()}
    curves |= {(name, "difference"): comparison.difference(name, first) for name in rest}
    films = {name: list(enumerate(fits, start=1)) for name, fits in comparison.films.items()}
    curves |= {(name, str(k)): Mean((fit,)) for name in films for k, fit in films[name]}
    table = pd.concat(
        pd.DataFrame(
            dict(zip(speed_columns(units), comparison._speeds(curve), strict=True))
        ).assign(condition=name, film=film)
        for (name, film), curve in curves.items()
    )
    figures = {"comparison": comparison_figure(comparison)}
    drawings = as_vectors(figures)
    found = {
        name: [
            {"finding": fit.finding, "particles": fit.diagnostics["particles_per_frame"]}
            | {key: asdict(value) for key, value in fit.parameters.items()}
            for fit in fits
        ]
        for name, fits in comparison.films.items()
    }
    summary = strict(
        {
            "verdict": comparison.verdict,
            "p_value": comparison.p_value,
            "peak": comparison.peak,
            "ratios": {name: asdict(comparison.ratio(name, first)) for name in rest},
            "films": found,
            "units": units,
            "warnings": [*reading, *comparison.warnings],
            "options": options,
            "figures": list(drawings),
            "version": __version__,
        }
    )
    headline, _, more = comparison.verdict.partition(". ")
    rows = [
        (f"{name}, {k}", f"{fit.diagnostics['particles_per_frame']:g}", fit.finding)
        + tuple(value for _, value, _ in tables.force(fit)[-2:])
        for name in films
        for k, fit in films[name]
    ]
    page = rendered(
        "comparison.html",
        figures,
        summary=summary,
        headline=f"{headline}.",
        sentences=[more],
        rows=rows,
    )
    texts = {"comparison.csv": as_csv(table), "report.html": page}
    write_folder(folder, {"comparison.npz": comparison, **texts, **drawings}, summary)
    return summary
