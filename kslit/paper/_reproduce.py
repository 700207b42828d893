"""Every experiment as one table, and as files."""

from collections.abc import Collection
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING

from kslit._data.arguments import one_of
from kslit._data.storage import PathLike, atomic_write
from kslit._sums.parallel import progress_bar
from kslit.paper._cases import ADAPTIVE_CASES, CASES
from kslit.paper._experiments import METHODS, Result, result

if TYPE_CHECKING:
    import pandas as pd

ONE_IN_EACH_DIMENSION = "1d-chi0.55", "2d-chi2", "3d-chi2", "4d-chi1"


def table(
    methods: Collection[str] = METHODS,
    runs: int | None = None,
    executor: Executor | None = None,
) -> "pd.DataFrame":
    """One row for each case of each of `methods`, with the columns of ``results.csv``."""
    return _table(_sweep(methods, runs, executor, progress=None))


def reproduce(out: PathLike, runs: int | None = None, executor: Executor | None = None) -> Path:
    """Write ``results.csv`` and the figures to the folder `out`, and return the table's path."""
    from kslit._figures.paper import write_figures

    path = Path(out, "results.csv")
    path.parent.mkdir(parents=True, exist_ok=True)  # fail now, not after minutes of work
    results = _sweep(METHODS, runs, executor, progress=True)
    rows = _table(results)
    rows["stochastic"] = rows["stochastic"].map({True: "true", False: "false"})
    with atomic_write(path) as file:
        rows.to_csv(file, index=False, float_format="%.6g")
    write_figures(path.parent, results)
    return path


def _sweep(
    methods: Collection[str], runs: int | None, executor: Executor | None, progress: bool | None
) -> list[Result]:
    jobs = [
        (case, one_of("method", method, METHODS))
        for method in ([methods] if isinstance(methods, str) else methods)
        for case in _cases_of(method)
    ]
    results = []
    with progress_bar("experiments", len(jobs), progress, "case") as bar:
        for case, method in jobs:
            bar.set_postfix_str(f"{case}, {method}", refresh=False)
            results.append(result(case, method, runs, executor))
            bar.update()
    return results


def _cases_of(method: str) -> Collection[str]:
    if method == "continuous-learned-bandwidth":
        return ONE_IN_EACH_DIMENSION
    if method == "continuous":
        return [name for name, case in CASES.items() if not case.stochastic]
    return ADAPTIVE_CASES if method in ("adaptive", "uniform") else CASES


def _table(results: list[Result]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(map(_row, results))


def _row(scored: Result) -> dict[str, object]:
    case = scored.case
    diagnostics = scored.fit.diagnostics
    return {
        "case": case.name,
        "dim": case.dim,
        "chi": case.chi,
        "stochastic": case.stochastic,
        "method": scored.method,
        "runs": scored.runs,
        "err_phi": scored.err_phi,
        "err_traj": scored.err_traj,
        "published_err_phi": case.published_err_phi,
        "published_err_traj": case.published_err_traj,
        "err_unseen": scored.err_unseen,
        "knots": len(scored.fit.knots),
        "estimator": scored.fit.method,
        "fraction_of_steps_used": diagnostics["steps_used"] / diagnostics["steps_available"],
        "bandwidth": scored.fit.bandwidth,
    }
