"""What each command does. Each imports only what it needs."""

import json
import os
import re
import textwrap
import warnings
from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import kslit
from kslit._data.arguments import periods, whole
from kslit._data.memory import fits_in_memory
from kslit._data.storage import atomic_write
from kslit._report import COMPARISON_FILES, RESULT_FILES, VECTOR_FILES

_WALKER_NOISE = 0.1
NO_TRACK_COLUMN = (
    "No track column was found, so no links are used. If there is one, name it with --columns "
    "track=NAME. If not, --unlinked leaves out this warning."
)
_FITTING = (
    "scaling",
    "max_distance",
    "bandwidth",
    "blob_diffusion",
    "exponent",
    "method",
    "field",
    "all_steps",
    "form",
    "diffusion",
    "chemical",
    "cell_size",
    "by_species",
)


def inspect(options: Namespace) -> None:
    """Print what the readers understood."""
    from kslit._report.rows import source_rows

    with warnings.catch_warnings(action="ignore", category=UserWarning):  # they are printed below
        sources = _read_any(options).sources
    if options.json:
        print(json.dumps(sources if sources[1:] else sources[0], indent=2, allow_nan=False))
        return
    for source in sources:
        for label, value, _ in source_rows(source):
            print(f"{label:<16}{value}")
        for warning in source["warnings"]:
            print(f"Warning         {warning}")


def learn(options: Namespace) -> None:
    """Fit the tracks, write the results and print the verdict."""
    _check_results(options, RESULT_FILES, options.files)
    if len({path.resolve() for path in options.files}) < len(options.files):
        raise ValueError("a file is named twice, which would count its evidence twice; remove one")
    data = _read_any(options)
    fit = kslit.learn(data, **_fitting(options))
    from kslit._report.results import write_results

    summary = write_results(data, fit, options.out, _chosen(options), vectors=True)
    _conclude(summary, options)


def compare(options: Namespace) -> None:
    """Fit each film of each condition, write the comparison and print the verdict."""
    named = [*map(_name_and_path, options.folders), *options.condition]
    _check_results(options, COMPARISON_FILES, [Path(path) for _, *paths in named for path in paths])
    films: dict[str, list[kslit.Tracks]] = {name: [] for name, *_ in named}
    notes = []
    for name, *paths in named:
        for path in _films_in(paths):
            film = kslit.read_tracks(path, **_reading(options))
            films[name].append(film)
            for source in film.sources:
                notes += [f"{source['file']}: {note}" for note in source["warnings"]]
    # The runs of a lone file are its condition's films.
    conditions = {name: each[0] if len(each) == 1 else each for name, each in films.items()}
    comparison = kslit.compare(conditions, **_fitting(options))
    from kslit._report.comparison import write_comparison

    _conclude(write_comparison(comparison, options.out, _chosen(options), notes), options)


def _name_and_path(word: str) -> tuple[str, str]:
    name, equals, path = word.partition("=")
    if equals and not Path(word).exists():
        return name, path
    return Path(word).resolve().name, word


def _films_in(paths: Iterable[str | Path]) -> Iterator[Path]:
    """A folder stands for what it holds, unless that is hidden."""
    for path in map(Path, paths):
        yield from sorted(path.glob("[!.]*")) if path.is_dir() else [path]


def _chosen(options: Namespace) -> dict[str, Any]:
    """The options that summary.json records."""
    return {key: value for key, value in vars(options).items() if key in ("dt", *_FITTING)}


def _fitting(options: Namespace) -> dict[str, Any]:
    """The arguments of `learn` that were given. It has the defaults of the others."""
    given = _chosen(options) | {"field": {"on": True, "off": False}.get(options.field)}
    return {key: given[key] for key in _FITTING if given.get(key) is not None}


def _conclude(summary: dict[str, Any], options: Namespace) -> None:
    from kslit._report.wording import printable

    for part in summary, *summary.get("pairs", ()):
        print(textwrap.fill(printable(part["verdict"]), 88))
    print(f"Report: {options.out / 'report.html'}")


def _check_results(options: Namespace, names: Iterable[str], inputs: list[Path]) -> None:
    figures = [path.name for path in options.out.glob("*") if re.fullmatch(VECTOR_FILES, path.name)]
    for name in *names, *figures:
        _check_writable(options.out / name, options.force, inputs)


def simulate(options: Namespace) -> None:
    """Simulate from uniform starting positions, and write a table or a record."""
    suffix = options.out.suffix.lower()
    if suffix not in (".csv", ".npz"):
        raise ValueError(f"--out must end in .csv or .npz, not {options.out.name!r}")
    _check_writable(options.out, options.force)
    runs = whole("--runs", options.runs)
    dim = whole("--dim", options.dim)
    particles = whole("--particles", options.particles, at_least=2)
    if suffix == ".csv" and dim > 3:
        raise ValueError("a table holds x, y and z only; write a .npz file for more dimensions")
    model = _model(options)
    fits_in_memory("the starting positions", runs * particles * dim, "use fewer runs or particles")
    sides = np.nan_to_num(periods(options.box, dim) or 1.0, posinf=1.0)
    generator = np.random.default_rng(whole("--seed", options.seed, at_least=0))
    data = kslit.simulate(
        model,
        sides * generator.random((runs, particles, dim)),
        t_end=options.t_end,
        step=options.step,
        record_every=options.record_every,
        seed=options.seed,
        scheme=options.scheme,
    )
    if suffix == ".npz":
        data.save(options.out)
    else:
        _write_table(data, options.out)
        if data.box:
            warnings.warn("A table cannot hold the box; give --box again to learn.", stacklevel=1)
    print(f"Wrote {options.out}: {data!r}")


def reproduce(options: Namespace) -> None:
    """Rerun the paper's experiments, here or on a Dask cluster."""
    if options.runs is not None:
        whole("--runs", options.runs)
    _check_writable(options.out / "results.csv", force=True)
    with _executor(options.scheduler) as executor:
        print(f"Wrote {kslit.paper.reproduce(options.out, options.runs, executor)}")


@contextmanager
def _executor(scheduler: str | None) -> Iterator[Executor | None]:
    if not scheduler:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            "--scheduler needs Dask; install it with: pip install 'dask[distributed]'"
        ) from None
    with Client(scheduler) as client:
        yield client.get_executor(pure=False)  # or tasks with equal arguments would be merged


def _reading(options: Namespace) -> dict[str, Any]:
    names = "dt", "box", "scale", "sheet", "length_unit", "time_unit", "one_run"
    return {name: vars(options)[name] for name in names} | {"columns": dict(options.columns)}


def _read_any(options: Namespace) -> "kslit.Tracks | kslit.Snapshots | kslit.Densities":
    """Tracks if the files hold any, and otherwise snapshots or densities."""
    from kslit._readers import images, read
    from kslit._readers.detections import UnlinkedError

    files = list(_films_in(options.files))
    if options.pixel_size is not None or (files and all(map(images.is_film, files))):
        if options.box or options.scale:
            raise ValueError(
                "a film takes --pixel-size and --periodic, in place of --scale and --box"
            )
        units = options.length_unit, options.time_unit
        return images.read_densities(
            files, options.pixel_size, options.periodic, options.dt, *units
        )
    if options.periodic:
        raise ValueError("--periodic is for films of a density; give the box of tracks with --box")
    try:
        if not options.unlinked:
            return kslit.read_tracks(options.files, **_reading(options))
    except UnlinkedError:
        if dict(options.columns).get("track"):
            raise
    snapshots = read.read_snapshots(options.files, **_reading(options))
    if not options.unlinked:
        snapshots.sources[0]["warnings"].append(NO_TRACK_COLUMN)
        warnings.warn(NO_TRACK_COLUMN, stacklevel=2)
    return snapshots


def _check_writable(path: Path, force: bool, inputs: Sequence[Path] = ()) -> None:
    """Fail before the work, not after it."""
    try:
        # Only an attempt shows a name that is too long, or a disk that takes no files.
        folder = next(filter(os.path.lexists, path.absolute().parents))
        with TemporaryDirectory(".partial", ".", folder) as trial:
            for part in path.parts:
                Path(trial, Path(part).name).mkdir(exist_ok=True)  # the root has no name
    except OSError as error:
        raise ValueError(
            f"{path.parent} is not a folder that can be made and written to "
            f"({error.strerror}); change --out"
        ) from None
    if not path.exists():
        return
    if path.is_dir():
        raise ValueError(f"{path} is a folder; change --out")
    if any(
        each.samefile(path) or each.samefile(path.parent) for each in filter(Path.exists, inputs)
    ):
        raise ValueError(f"{path} is an input, and is never replaced; change --out")
    if not force:
        raise ValueError(f"{path} exists; add --force to replace it, or change --out")


def _model(options: Namespace) -> "kslit.Model":
    if options.model == "walkers":
        return kslit.Model(options.dim, noise=_WALKER_NOISE, box=options.box)
    if options.model == "deterministic":
        return kslit.keller_segel(options.dim, options.chi, box=options.box)
    if options.dim != 2:
        raise ValueError("the stochastic model is planar; use --dim 2 or --model deterministic")
    return kslit.stochastic_keller_segel(options.chi, box=options.box)


def _write_table(data: kslit.Trajectories, path: Path) -> None:
    import pandas as pd

    run, frame, track = np.indices(data.positions.shape[:3]).reshape(3, -1)
    table = pd.DataFrame(
        {"run": run, "track": track, "frame": frame, "time": data.times[frame].round(15)}
        | dict(zip("xyz", data.positions.reshape(-1, data.dim).T, strict=False))
        | {"scaling": data.scaling}
    )
    with atomic_write(path) as file:
        table.to_csv(file, index=False, float_format="%.12g", lineterminator="\n")
