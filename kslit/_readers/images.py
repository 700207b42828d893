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

from kslit._data.arguments import positive
from kslit._data.memory import fits_in_memory
from kslit._data.storage import kind_of
from kslit._data.unlinked import Densities
from kslit._readers.foreign import TIFF_MARKS
from kslit._readers.read import blaming
from kslit._readers.timing import PER_FRAME
from kslit._readers.units import unit_name

MOST_VALUES = 250_000_000  # in a stack, which is 2 GB as doubles
_IN_PIXELS = "The file gives no pixel size, so lengths are in pixels. Give it with --pixel-size."
Stated = dict[str, Any]  # the arguments of `Densities` that a file gives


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


def _tiff(path: Path) -> Stated:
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
        x_first = values.transpose(0, *range(values.ndim - 1, 0, -1))
        stated: Stated = {"values": x_first[None]}
        if interval := imagej.get("finterval"):
            stated["times"] = interval * np.arange(len(values))
            stated["time_unit"] = imagej.get("tunit", "s")
        unit = str(imagej.get("unit", "")).replace("\\u00B5", "µ")
        if unit not in ("", "pixel", "pixels") and "XResolution" in tags:
            resolutions = (tags[f"{axis}Resolution"].value for axis in "XY")
            sides = [length / pixels for pixels, length in resolutions]
            stated["pixel_size"] = [*sides, imagej.get("spacing", 1.0)][: len(shape) - 1]
            stated["length_unit"] = unit
    return stated


def _stated(path: Path) -> tuple[str, Stated]:
    """The format of a file, and what it holds."""
    if kind_of(path) == "Densities":
        return "kslit-npz", vars(Densities.load(path))
    if is_film(path):
        try:
            return "tiff", _tiff(path)
        except (IndexError, KeyError, OSError, RuntimeError, struct.error, zlib.error) as error:
            raise ValueError(
                f"the TIFF cannot be read ({error}); save it again, uncompressed"
            ) from None
    with path.open("rb") as file:
        if file.read(6) != b"\x93NUMPY":
            raise ValueError(
                "--pixel-size is for a TIFF stack or a .npy array; use --scale for tracks"
            )
    values = np.load(path, mmap_mode="r")
    _check_size(values.shape)
    if not 2 <= values.ndim <= 4 or values.dtype.kind not in "buif":
        raise ValueError(
            f"the array has shape {values.shape}; save numbers, shaped (frames, pixels...)"
        )
    return "numpy", {"values": np.array(values, float)[None]}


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
    sources = []
    for path in paths:
        with blaming(path.name):
            format, stated = _stated(path)
            counts = np.arange(stated["values"].shape[1])
            notes = []
            if dt is not None:
                stated |= {"times": counts * positive("dt", dt), "time_unit": ""}
            elif "times" not in stated:
                stated |= {"times": counts, "time_unit": "frame"}
                notes.append(PER_FRAME)
            if pixel_size is not None:
                stated |= {"pixel_size": pixel_size, "length_unit": ""}
            elif "pixel_size" not in stated:
                stated |= {"pixel_size": 1.0, "length_unit": "px"}
                notes.append(_IN_PIXELS)
            stated["length_unit"] = unit_name(length_unit or stated["length_unit"])
            stated["time_unit"] = unit_name(time_unit or stated["time_unit"])
            stated["periodic"] = periodic or stated.get("periodic", False)
            films.append(film := Densities(**stated))
        sources.append(_summary(film, path, format, notes))
    if len({(f.values.shape[1:], f.pixel_size, *f.times, f.length_unit) for f in films}) > 1:
        raise ValueError(
            "the stacks differ in size, pixel size or times; learn from them separately"
        )
    values = np.concatenate([film.values for film in films]) if films[1:] else films[0].values
    return replace(films[0], values=values, sources=tuple(sources))


def _summary(film: Densities, path: Path, format: str, notes: list[str]) -> dict[str, Any]:
    runs, frames, *pixels = film.values.shape
    timed = frames > 1 and PER_FRAME not in notes
    return {
        "file": path.name,
        "kind": "densities",
        "format": format,
        "frames": frames,
        "runs": runs,
        "dim": film.dim,
        "pixels": pixels,
        "pixel_size": list(film.pixel_size),
        "dt": float(np.median(np.diff(film.times))) if timed else None,
        "units": {"length": film.length_unit, "time": film.time_unit},
        "box": film.box and list(film.box),
        "axes": list("xyz"[: film.dim]),
        "warnings": notes,
    }
