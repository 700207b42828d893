"""Read each source, and join the sources as runs."""

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from kslit._data.arguments import one_of, positive
from kslit._data.repairs import copied_runs
from kslit._data.storage import PathLike
from kslit._data.tracks import Tracks
from kslit._data.unlinked import Snapshots
from kslit._data.vetting import paths_of
from kslit._readers.cleaning import clean
from kslit._readers.content import read_bytes
from kslit._readers.dataframes import read_dataframe
from kslit._readers.detections import Detections, Request, UnlinkedError
from kslit._readers.formats import parse
from kslit._readers.names import ROLES
from kslit._readers.parts import join_parts
from kslit._readers.series import join_frames
from kslit._readers.units import unit_name

Source = PathLike | bytes | bytearray | memoryview | IO[Any] | pd.DataFrame


def read_tracks(
    source: Source | Iterable[Source],
    *,
    dt: float | None = None,
    box: Any = None,
    scale: Any = None,
    columns: Mapping[str, str | int] | None = None,
    sheet: str | None = None,
    length_unit: str | None = None,
    time_unit: str | None = None,
    one_run: bool | None = None,
) -> Tracks:
    """Read the tracks in a tracker's export, a simulator's dump or a table.

    The format is recognised by content, also when compressed. A constant coordinate is dropped.

    Parameters
    ----------
    source : path, open file, bytes or pandas.DataFrame, or a list of them
        Several sources are independent runs, unless they are the frames, the animals or the
        processors of one. A folder stands for the files in it.
    dt : float, optional
        Time per frame, overriding the file. In a dump, a frame is a dumped frame and not a
        timestep. If neither gives it, the time unit is ``"frame"``.
    box : float or sequence, optional
        Period of each axis after scaling, overriding the file; ``inf`` leaves an axis open.
    scale : float or sequence, optional
        A factor for each axis, such as the sizes of a pixel, a pixel and a slice.
    columns : dict, optional
        A table's columns for any of ``track``, ``frame``, ``time``, ``x``, ``y``, ``z``, ``run``
        and ``species``, by name or by number from 1: ``{"track": "cell", "frame": 1}``. An empty
        name leaves that role unfilled. ``part`` names the one body part to follow.
    sheet : str, optional
        The sheet to read, when several in a workbook hold tracks.
    length_unit, time_unit : str, optional
        Names for the units, in place of the file's. Nothing is converted.
    one_run : bool, optional
        Whether sources that cover the same frames are parts of one run. Omitted, they are if
        their labels show it.

    Returns
    -------
    Tracks
        Its `sources` say what was understood of each source, and count the rows set aside.
        Its `scaling` is that of a saved record, or of a table's constant column ``scaling``.

    Raises
    ------
    ValueError
        If a source is empty, truncated, ambiguous, too large or of an unknown format.

    Warns
    -----
    UserWarning
        Once for each entry in a source's ``warnings``.
    """
    return _read(source, dt, box, scale, columns, sheet, length_unit, time_unit, one_run)


def read_snapshots(source: Source | Iterable[Source], **options: Any) -> Snapshots:
    """Read as `read_tracks` does, but ignore any track labels."""
    fields = vars(_read(source, **options, unlinked=True))
    return Snapshots(**{k: v for k, v in fields.items() if k not in ("track", "species")})


def _read(
    source: Source | Iterable[Source],
    dt: float | None = None,
    box: Any = None,
    scale: Any = None,
    columns: Mapping[str, str | int] | None = None,
    sheet: str | None = None,
    length_unit: str | None = None,
    time_unit: str | None = None,
    one_run: bool | None = None,
    unlinked: bool = False,
) -> Tracks:
    dt = None if dt is None else positive("dt", dt)
    if scale is not None:
        scale = [positive("each factor of scale", factor) for factor in np.ravel(scale).tolist()]
    if not isinstance(columns, Mapping | None):
        raise ValueError("columns must be a dict from role to name, such as {'track': 'cell'}")
    chosen = {
        one_of("each role in columns", role, ROLES): "" if name is None else str(name)
        for role, name in (columns or {}).items()
    }
    sources = _listed(source)
    request = Request(chosen, sheet, len(sources) > 1, unlinked)
    files = []
    for each in tqdm(sources, "reading", unit="file", delay=1, leave=False, disable=None):
        with blaming(os.path.basename(_path(each))):
            files.append(([_path(each)], _parse(each, request)))
    parts = []
    for paths, found in join_frames(join_parts(files, one_run)):
        name = os.path.basename(paths[0]) + f" and {len(paths) - 1} more" * (len(paths) > 1)
        with blaming(name):
            unit = None if length_unit is None else unit_name(length_unit)
            part = clean(
                found, name, dt=dt, box=box, scale=scale, length_unit=unit, unlinked=unlinked
            )
            parts.append(part if time_unit is None else _in_time_unit(part, unit_name(time_unit)))
    tracks = _join(parts)
    if len(parts) > 1 and not unlinked and (copies := copied_runs(rows := paths_of(tracks))).any():
        ends = np.cumsum([summary["runs"] for summary in tracks.sources])
        for k in np.unique(np.searchsorted(ends, rows.run[copies], "right")):
            tracks.sources[k]["warnings"].append("It copies an earlier run; a fit leaves it out.")
    for summary in tracks.sources:
        for message in summary["warnings"]:
            warnings.warn(f"{summary['file']}: {message}", stacklevel=2)
    return tracks


@contextmanager
def blaming(name: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        kind = UnlinkedError if isinstance(error, UnlinkedError) else ValueError
        raise kind(f"{name}: {error}") from None


def _listed(source: Any) -> list[Any]:
    sources = list(source) if isinstance(source, Iterable) and not _is_source(source) else [source]
    if not sources or not all(map(_is_source, sources)):
        raise ValueError(
            "source must be a path, an open file, bytes or a DataFrame, or a list of one or more; "
            "for arrays, use kslit.Tracks or kslit.Trajectories"
        )
    return [file for each in sources for file in _files_in(each)]


def _files_in(source: Any) -> list[Any]:
    if not isinstance(source, str | os.PathLike) or not os.path.isdir(source):
        return [source]
    files = sorted(p for p in Path(source).iterdir() if p.is_file() and p.name[0] != ".")
    if not files:
        raise ValueError(f"{source} is a folder with no files in it; name the files to read")
    return files


def _is_source(value: Any) -> bool:
    kinds = str | os.PathLike | bytes | bytearray | memoryview | pd.DataFrame
    return isinstance(value, kinds) or hasattr(value, "read")


def _path(source: Any) -> str:
    if isinstance(source, pd.DataFrame):
        return "DataFrame"
    path = source if isinstance(source, str | os.PathLike) else getattr(source, "name", None)
    if not isinstance(path, str | os.PathLike):
        return "data"
    # A name that is not valid Unicode could not be printed or stored.
    return os.fspath(path).encode(errors="replace").decode()


def _parse(source: Any, request: Request) -> Detections:
    if isinstance(source, pd.DataFrame):
        return read_dataframe(source, request)
    return parse(read_bytes(source), request)


def _in_time_unit(part: Tracks, unit: str) -> Tracks:
    if part.time_unit == "frame" and unit != "frame":
        raise ValueError(f"time is counted in frames; give the time per frame in {unit} with --dt")
    part.sources[0]["units"]["time"] = unit
    return replace(part, time_unit=unit)


def _join(parts: list[Tracks]) -> Tracks:
    if len(parts) == 1:
        return parts[0]

    def shared(what: str, values: list[Any], remedy: str) -> Any:
        named = {value: part.sources[0]["file"] for value, part in zip(values, parts, strict=True)}
        # What a file leaves unstated may be anything, except a count of frames.
        if "frame" not in named and len(named) > 1:
            named.pop("", None)
        if len(named) > 1:
            listed = " and ".join(f"{value!r} in {name}" for value, name in list(named.items())[:2])
            raise ValueError(f"the files differ in {what}: {listed}; {remedy}")
        return next(iter(named))

    shared("dimension", [part.dim for part in parts], "learn from them separately")
    scalings = [part.scaling or "" for part in parts]
    scaling = shared("the scaling of their forces", scalings, "learn from them separately")
    runs = []
    first = 0
    for part in parts:
        runs.append(first + np.unique(part.run, return_inverse=True)[1])
        first = runs[-1].max() + 1
    labels = [np.full(len(p.times), "") if p.species is None else p.species for p in parts]
    return Tracks(
        np.concatenate([part.positions for part in parts]),
        np.concatenate([part.times for part in parts]),
        np.concatenate([part.track for part in parts]),
        run=np.concatenate(runs),
        species=None if all(p.species is None for p in parts) else np.concatenate(labels),
        box=shared("their box", [part.box for part in parts], "learn from them separately"),
        scaling=scaling or None,
        length_unit=shared("length unit", [p.length_unit for p in parts], "convert them to one"),
        time_unit=shared("time unit", [p.time_unit for p in parts], "give one interval with --dt"),
        sources=tuple(part.sources[0] for part in parts),
    )
