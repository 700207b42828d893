"""A counterpart of each figure of the paper, and a summary of its tables."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from kslit._data.storage import atomic_write
from kslit._figures.paths import draw_learned_and_true, projection
from kslit._figures.profiles import add_legend, draw_fit
from kslit._figures.style import (
    ESTIMATE,
    GREEN,
    PAPER,
    PURPLE,
    new_figure,
    png_bytes,
    styled,
)
from kslit.paper._cases import SETTINGS
from kslit.paper._experiments import Result

ZOOM = 4  # an inset spans this many regularisation lengths, or a tenth of the cube if that is more
SERIES = (
    ("paper", "reproduced", PAPER, "o"),
    ("positions", "positions alone, Euler's paths", GREEN, "s"),
    ("continuous", "positions alone, exact paths", ESTIMATE, "D"),
    ("continuous-learned-bandwidth", "the same, bandwidth learned", PURPLE, "X"),
)


def write_figures(out: Path, results: list[Result]) -> None:
    """Write every figure that `results` have the material for to the folder `out`, as PNG."""
    for name, figure in _figures(results):
        with atomic_write(out / f"{name}.png") as file:
            file.write(png_bytes(figure, dpi=150))


def _figures(results: list[Result]) -> Iterator[tuple[str, Figure]]:
    families: dict[str, list[Result]] = {}
    uniform = {each.case: each for each in results if each.method == "uniform"}
    for each in results:
        if each.method == "paper":
            family = "stochastic" if each.case.stochastic else f"{each.case.dim}d"
            families.setdefault(family, []).append(each)
        if each.method == "adaptive" and each.case in uniform:
            yield each.case.name, adaptive_figure(each, uniform[each.case])
    for family, members in families.items():
        yield f"profiles-{family}", cases_figure(members)
    if families:
        yield "summary", summary_figure(results)


def _draw(axes: Axes, result: Result, detail: str = "") -> None:
    """A result's profile, under its case and its error."""
    case = result.case
    zoom = max(ZOOM * (case.cutoff or SETTINGS.epsilon), 0.1)
    draw_fit(axes, result.fit, case.model.profile, zoom)
    axes.set_title(rf"{case.label}{detail}: $\mathrm{{Err}}_\phi$ = {result.err_phi:#.2g}")


@styled()
def cases_figure(results: Sequence[Result]) -> Figure:
    """One row for each result: the profile, then the first run, learned beside true.

    A lone result in more than three dimensions gets the profile only.
    """
    if len(results) == 1 and results[0].case.dim > 3:
        figure, axes = new_figure(size=(6.0, 3.8))
        _draw(axes, results[0])
        add_legend(figure, axes)
        return figure
    figure, placeholder = new_figure(size=(9.2, 0.4 + 2.9 * len(results)))
    placeholder.remove()
    grid = figure.add_gridspec(len(results), 3, width_ratios=(1.45, 1, 1))
    for row, result in enumerate(results):
        axes = figure.add_subplot(grid[row, 0])
        _draw(axes, result)
        options = projection(result.true_paths)
        panels = [figure.add_subplot(grid[row, column], **options) for column in (1, 2)]
        draw_learned_and_true(panels, result.learned_paths, result.true_paths)
    add_legend(figure, axes)
    return figure


@styled()
def adaptive_figure(adaptive: Result, uniform: Result) -> Figure:
    """The fit on adaptive knots beside the fit on as many uniform ones."""
    figure, panels = new_figure(1, 2, size=(8.4, 3.8))
    for axes, result in zip(panels, (adaptive, uniform), strict=True):
        _draw(axes, result, f", {len(result.fit.knots)} {result.method} knots")
    for pair in panels, [axes.child_axes[0] for axes in panels]:
        limits = [axes.get_ylim() for axes in pair]
        for axes in pair:
            axes.set_ylim(np.min(limits), np.max(limits))
    add_legend(figure, panels[0])
    return figure


@styled()
def summary_figure(results: Sequence[Result]) -> Figure:
    """Both errors of each tabulated case: published, reproduced and from positions alone.

    Results of methods that are not in `SERIES` are left out.
    """
    cases = list(dict.fromkeys(r.case for r in results if r.case.published_err_phi is not None))
    figure, panels = new_figure(1, 2, size=(8.4, 1.3 + 0.27 * len(cases)), sharey=True)
    errors = {
        "err_phi": r"profile error $\mathrm{Err}_\phi$",
        "err_traj": r"trajectory error $\mathrm{Err}_\mathrm{traj}$",
    }
    for axes, (error, name) in zip(panels, errors.items(), strict=True):
        published = [getattr(case, f"published_{error}") for case in cases]
        axes.plot(published, range(len(cases)), "ko", mfc="none", ms=9, zorder=3, label="published")
        for method, label, colour, marker in SERIES:
            if scored := [r for r in results if r.method == method and r.case in cases]:
                values = [getattr(r, error) for r in scored]
                rows = [cases.index(r.case) for r in scored]
                axes.plot(values, rows, marker, color=colour, markersize=5.5, label=label)
        axes.set(xscale="log", xlabel=name, ylim=(len(cases) - 0.5, -0.5))
        low, high = axes.get_xlim()
        axes.set_xlim(min(low, high / 30), 1.3 * high)
        if high / low < 100:  # too few powers of ten to read the scale from
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(axis="y", color="#EEEEEE")
        axes.set_axisbelow(True)
    panels[0].set_yticks(range(len(cases)), [case.label for case in cases])
    panels[0].set_ylabel("case")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure
