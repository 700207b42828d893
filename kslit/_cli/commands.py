"""What each command does. Each imports only what it needs."""

import json
import re
import textwrap
import warnings
from argparse import Namespace
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import kslit
from kslit._data.arguments import periods, whole
from kslit._data.memory import fits_in_memory
from kslit._data.storage import atomic_write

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
)


def inspect(options: Namespace) -> None:
    """Print what the readers understood."""
    from kslit._report.wording import source_facts

    with warnings.catch_warnings():
        # They are part of the summary.
        warnings.simplefilter("ignore", UserWarning)
        summaries = _read_any(options).sources
    if options.json:
        print(json.dumps(summaries if summaries[1:] else summaries[0], indent=2, allow_nan=False))
        return
    for summary in summaries:
        for label, value in source_facts(summary) + [("Warning", w) for w in summary["warnings"]]:
            print(f"{label:<16}{value}")


def learn(options: Namespace) -> None:
    """Fit the tracks, write the results and print the verdict."""
    from kslit._report import RESULT_FILES

    _check_results(options, RESULT_FILES, options.files)
    if len({path.resolve() for path in options.files}) < len(options.files):
        raise ValueError("a file is named twice, which would count its evidence twice; remove one")
    data = _read_any(options)
    fit = kslit.learn(data, by_species=options.by_species, **_fitting(options))
    from kslit._report.results import write_results

    chosen = _chosen(options, "mean") | {"by_species": options.by_species}
    summary = write_results(data, fit, options.out, chosen, vectors=True)
    _conclude([summary, *summary.get("pairs", ())], options)


def compare(options: Namespace) -> None:
    """Fit each film of each condition, write the comparison and print the verdict."""
    from kslit._report import COMPARISON_FILES

    paths: dict[str, list[Path]] = {}
    for word in options.folders:
        name, named, path = word.partition("=")
        if not named or Path(word).exists():
            name = Path(word).resolve().name
            path = word
        paths.setdefault(name, []).append(Path(path))
    for name, *files in options.condition:
        paths.setdefault(name, []).extend(map(Path, files))
    _check_results(options, COMPARISON_FILES, [path for each in paths.values() for path in each])
    films = {
        name: [
            kslit.read_tracks(film, **_reading(options))
            for path in each
            for film in _films_in(path)
        ]
        for name, each in paths.items()
    }
    conditions = {name: each[0] if len(each) == 1 else each for name, each in films.items()}
    comparison = kslit.compare(conditions, **_fitting(options))
    from kslit._report.comparison import write_comparison

    sources = [source for each in films.values() for film in each for source in film.sources]
    reading = [f"{source['file']}: {note}" for source in sources for note in source["warnings"]]
    _conclude(
        [write_comparison(comparison, options.out, _chosen(options, "sum"), reading)], options
    )


def _films_in(path: Path) -> list[Path]:
    return sorted(p for p in path.iterdir() if p.name[0] != ".") if path.is_dir() else [path]


def _fitting(options: Namespace) -> dict[str, Any]:
    """The arguments of `learn` that were given."""
    field = {"auto": None, "on": True, "off": False}[options.field]
    given = {key: vars(options).get(key) for key in _FITTING} | {"field": field}
    return {key: value for key, value in given.items() if value is not None}


def _chosen(options: Namespace, scaling: str) -> dict[str, object]:
    chosen = {key: vars(options).get(key) for key in ("dt", *_FITTING)}
    return chosen | {"scaling": options.scaling or scaling}


def _conclude(parts: list[dict[str, Any]], options: Namespace) -> None:
    from kslit._report.wording import printable

    for part in parts:
        print(textwrap.fill(printable(part["verdict"]), 88))
    print(f"Report: {options.out / 'report.html'}")


def _check_results(options: Namespace, names: Iterable[str], inputs: list[Path]) -> None:
    from kslit._report import VECTOR_FILES

    _check_writable([options.out / name for name in names], options.force, inputs)
    figures = (path for path in options.out.glob("*") if re.fullmatch(VECTOR_FILES, path.name))
    _check_writable(figures, options.force, inputs)


def simulate(options: Namespace) -> None:
    """Simulate from uniform starting positions, and write a table or a record."""
    suffix = options.out.suffix.lower()
    if suffix not in (".csv", ".npz"):
        raise ValueError(f"--out must end in .csv or .npz, not {options.out.name!r}")
    _check_writable([options.out], options.force)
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
    runs = None if options.runs is None else whole("--runs", options.runs)
    _check_writable([options.out / "results.csv"], force=True)
    with ExitStack() as stack:
        executor = None
        if options.scheduler:
            try:
                client = import_module("distributed").Client
            except ImportError:
                raise ValueError(
                    "--scheduler needs Dask; install it with: pip install 'dask[distributed]'"
                ) from None
            executor = stack.enter_context(client(options.scheduler)).get_executor(pure=False)
        paper = import_module("kslit.paper")
        print(f"Wrote {paper.reproduce(options.out, runs=runs, executor=executor)}")


def _reading(options: Namespace) -> dict[str, Any]:
    names = "dt", "box", "scale", "sheet", "length_unit", "time_unit", "one_run"
    return {name: vars(options)[name] for name in names} | {"columns": dict(options.columns)}


def _read_any(options: Namespace) -> "kslit.Tracks | kslit.Snapshots | kslit.Densities":
    """Tracks if the files hold any, and otherwise snapshots or densities."""
    from kslit._readers import images, read
    from kslit._readers.detections import UnlinkedError

    files = [film for path in options.files for film in _films_in(path)]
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


def _check_writable(paths: Iterable[Path], force: bool, inputs: Sequence[Path] = ()) -> None:
    """Fail before the work, not after it."""
    for path in paths:
        try:
            # Only an attempt shows a name that is too long, or a disk that takes no files.
            folder = next(p for p in path.absolute().parents if p.exists() or p.is_symlink())
            with TemporaryDirectory(".partial", ".", folder) as trial:
                parts = path.absolute().relative_to(folder).parts
                Path(trial, *(part for part in parts if part != "..")).mkdir(parents=True)
        except OSError as error:
            raise ValueError(
                f"{path.parent} is not a folder that can be made and written to "
                f"({error.strerror}); change --out"
            ) from None
        if path.is_dir():
            raise ValueError(f"{path} is a folder; change --out")
        places = [place for place in (path, path.parent) if path.exists()]
        if any(each.exists() and each.samefile(place) for each in inputs for place in places):
            raise ValueError(f"{path} is an input, and is never replaced; change --out")
        if path.exists() and not force:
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
