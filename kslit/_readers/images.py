"""Read films of a density: TIFF stacks, and arrays of pixels."""

import math
import struct
import zlib
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from kslit._data.arguments import Floats, positive
from kslit._data.memory import fits_in_memory
from kslit._data.storage import kind_of
from kslit._data.unlinked import Densities
from kslit._readers.foreign import TIFF_MARKS
from kslit._readers.read import blaming
from kslit._readers.timing import PER_FRAME
from kslit._readers.units import unit_name

MOST_VALUES = 250_000_000  # in a stack, which is 2 GB as doubles
Stack = tuple[Floats, dict[str, Any]]  # shaped (frames, pixels...), and what the file states


def is_film(path: Path) -> bool:
    """Whether this is a TIFF, or saved `Densities`."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(4)
    return head in TIFF_MARKS or (head == b"PK\x03\x04" and kind_of(path) == "Densities")


def _check_size(shape: Sequence[int]) -> None:
    remedy = "bin the pixels, or keep fewer frames"
    if math.prod(shape) > MOST_VALUES:
        raise ValueError(
            f"the stack has shape {shape}, over the limit of {MOST_VALUES:,} values; {remedy}"
        )
    fits_in_memory("reading this stack", 2.0 * math.prod(shape), remedy)


def _tiff(path: Path) -> Stack:
    try:
        tifffile = import_module("tifffile")
    except ImportError:
        raise ValueError(
            "a TIFF needs tifffile; install it with: pip install 'kslit[images]'"
        ) from None
    with tifffile.TiffFile(path) as file:
        series = file.series[0]
        imagej = file.imagej_metadata or {}
        tags = file.pages[0].tags
        if len(file.series) > 1 and all(each.shape == series.shape for each in file.series):
            shape = (len(file.series), *series.shape)
            axes = f"T{series.axes}"
        else:
            shape = series.shape
            axes = series.axes
        _check_size(shape)
        if len(shape) < 3 or set(axes) & set("CS") or len(shape) > 3 + ("TZ" in axes):
            raise ValueError(
                f"the image has axes {axes} of sizes {shape}; save one channel, over time"
            )
        if imagej.get("images", 0) > (planes := math.prod(shape[:-2])) or len(file.pages) > planes:
            raise ValueError("the stack is truncated, or its frames differ in size; save it again")
        values = np.array([each.asarray() for each in file.series], float).reshape(shape)
        unit = str(imagej.get("unit", "")).replace("\\u00B5", "µ")
        stated = {"format": "tiff", "dt": imagej.get("finterval")}
        stated["time"] = unit_name(imagej.get("tunit", "s")) if stated["dt"] else ""
        if unit not in ("", "pixel", "pixels") and "XResolution" in tags:
            sides = [
                tags[name].value[1] / tags[name].value[0] for name in ("YResolution", "XResolution")
            ]
            sides = [imagej.get("spacing", 1.0), *sides][1 - len(shape) :]
            stated |= {"sides": sides[::-1], "length": unit_name(unit)}
    return values.transpose(0, *range(values.ndim - 1, 0, -1)), stated  # x comes first


def _stack(path: Path) -> Stack:
    with path.open("rb") as file:
        head = file.read(6)
    if head[:4] in TIFF_MARKS:
        try:
            return _tiff(path)
        except (IndexError, KeyError, OSError, RuntimeError, struct.error, zlib.error) as error:
            raise ValueError(
                f"the TIFF cannot be read ({error}); save it again, uncompressed"
            ) from None
    if head != b"\x93NUMPY":
        raise ValueError("--pixel-size is for a TIFF stack or a .npy array; use --scale for tracks")
    values = np.load(path, mmap_mode="r")
    _check_size(values.shape)
    if not 2 <= values.ndim <= 4 or values.dtype.kind not in "buif":
        raise ValueError(
            f"the array has shape {values.shape}; save numbers, shaped (frames, pixels...)"
        )
    return np.array(values, float), {"format": "numpy"}


def read_densities(
    paths: Sequence[Path],
    pixel_size: Any = None,
    periodic: bool = False,
    dt: float | None = None,
    length_unit: str | None = None,
    time_unit: str | None = None,
) -> Densities:
    """Each file is one run. The arguments override what the files state."""
    films = []
    for path in paths:
        with blaming(path.name):
            films.append(_film(path, pixel_size, periodic, dt, length_unit, time_unit))
    for film in films[1:]:
        alike = [
            (f.values.shape[1:], f.pixel_size, f.times.tolist(), f.length_unit)
            for f in (film, films[0])
        ]
        if alike[0] != alike[1]:
            raise ValueError(
                "the stacks differ in size, pixel size or times; learn from them separately"
            )
    values = np.concatenate([film.values for film in films]) if films[1:] else films[0].values
    return replace(films[0], values=values, sources=tuple(film.sources[0] for film in films))


def _film(
    path: Path,
    pixel_size: Any,
    periodic: bool,
    dt: float | None,
    length: str | None,
    time: str | None,
) -> Densities:
    times: Any
    if kind_of(path) == "Densities":
        film = Densities.load(path)
        values = film.values
        periodic = periodic or film.periodic
        stated = {"format": "kslit-npz", "sides": film.pixel_size, "length": film.length_unit}
        times = film.times
        stated["time"] = film.time_unit
    else:
        values, stated = _stack(path)
        values, times = values[None], stated.get("dt") and stated["dt"] * np.arange(len(values))
    notes = [PER_FRAME] * (timeless := dt is None and times is None)
    if dt is not None or timeless:
        times = np.arange(values.shape[1]) * positive("dt", 1.0 if dt is None else dt)
        stated["time"] = "frame" * timeless
    if pixel_size is not None:
        stated |= {"sides": pixel_size, "length": ""}
    elif "sides" not in stated:
        stated |= {"sides": 1.0, "length": "px"}
        notes.append(
            "The file gives no pixel size, so lengths are in pixels. Give it with --pixel-size."
        )
    units = {
        "length": unit_name(length or stated["length"]),
        "time": unit_name(time or stated["time"]),
    }
    film = Densities(
        values,
        times,
        stated["sides"],
        periodic=periodic,
        length_unit=units["length"],
        time_unit=units["time"],
    )
    summary = {
        "file": path.name,
        "kind": "densities",
        "format": stated["format"],
        "frames": len(times),
        "runs": len(values),
        "dim": film.dim,
        "pixels": list(values.shape[2:]),
        "pixel_size": list(film.pixel_size),
        "dt": None if timeless or len(times) < 2 else float(np.median(np.diff(times))),
        "units": units,
        "box": film.box and list(film.box),
        "axes": list("xyz"[: film.dim]),
        "warnings": notes,
    }
    return replace(film, sources=(summary,))
