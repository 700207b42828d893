"""Give all the detections of a frame exactly one time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from kslit._data.arguments import Floats, Ints
from kslit._readers.detections import UNTRACKED, ParsedRows, ReadOptions
from kslit._readers.units import unit_name

PER_FRAME = (
    "The file gives no frame interval, so rates are per frame. Give the time per frame with --dt."
)
# As fractions of the frame interval: what still counts as on time, and as the same frame.
_ON_TIME = 0.1
_SAME_FRAME = 0.25


@dataclass
class Timing:
    """The time of each detection, the interval (None if unknown), and the distinct frames."""

    times: Floats
    dt: float | None
    unit: str
    frames: int
    warnings: list[str]


def frame_times(found: ParsedRows, run: Ints, options: ReadOptions) -> Timing:
    """Time the detections by `dt` if it is given, else by the file, else by frame number."""
    dt = options.dt
    intervals: list[float | None] = []
    warnings: list[str] = []
    numbered = found.frame if found.timestep is None else _in_frames(found.timestep, warnings)
    if found.frame is not None and (stride := _interval(np.unique(found.frame))) > 1:
        warnings.append(
            f"Frame numbers advance by {stride:g} at a time; dt is the time from one number to "
            f"the next, so these detections are {stride:g} dt apart."
        )
    # What the file states, which each run then completes or corrects.
    frame = np.zeros(len(run)) if numbered is None else numbered
    times = frame * (found.dt or 1.0) if found.time is None else found.time.copy()
    for rows in pd.Series(run).groupby(run).indices.values():
        if found.time is None:
            interval = found.dt
        elif numbered is None:
            if not found.exact_times:
                times[rows] = _without_jitter(times[rows], found.track[rows], warnings)
            frame[rows], interval = _frames_of(times[rows], warnings)
        else:
            times[rows], interval = _times_of(frame[rows], times[rows], warnings)
        if np.ptp(frame[rows]) > 0:
            intervals.append(interval)
    known = sorted(interval for interval in intervals if interval is not None)
    stated = None
    if known and len(known) == len(intervals) and found.time_unit != "frame":
        stated = float(f"{known[len(known) // 2]:.12g}")
    unit = found.time_unit
    if dt is not None:
        times = frame * dt
        warnings = [w for w in warnings if not w.startswith("The time column")]
        if stated is None:
            unit = "" if unit == "frame" or found.time is not None else unit
        elif not np.isclose(dt, stated, rtol=1e-6, atol=0):
            warnings.append(
                f"dt = {dt:g} overrides the file's frame interval, {f'{stated:g} {unit}'.strip()}."
            )
            unit = ""
    elif stated is None:
        times = times if numbered is None else frame
        unit = "frame"
        warnings.append(PER_FRAME)
    if options.time_unit is not None:
        named = unit_name(options.time_unit)
        if unit == "frame" != named:
            raise ValueError(
                f"time is counted in frames; give the time per frame in {named} with --dt"
            )
        unit = named
    frames = len(np.unique(times if numbered is None else frame))
    return Timing(times, dt or stated, unit, frames, list(dict.fromkeys(warnings)))


def _interval(stamps: Floats) -> float:
    """The usual spacing of sorted, distinct stamps, some of which may be missing."""
    gaps = np.diff(stamps)
    if len(gaps) == 0:
        return 1.0
    # A run may stop, or start, part of the way through an interval.
    for inner in (slice(None, -1), slice(1, None)):
        if len(gaps) > 2 and gaps[inner].min() > gaps.min():
            gaps = gaps[inner]
    gaps = np.sort(gaps)
    # A rare short gap is an extra frame; frequent long ones are missing frames.
    short = gaps[gaps < 1.5 * gaps[len(gaps) // 5]]
    return float(short[(len(short) - 1) // 2])


def _slope(numbers: Floats, stamps: Floats) -> float:
    """Time per frame: over long spans, against rounding, and their median, against an odd end."""
    span = max((len(stamps) - 1) // 2, 1)
    slopes = (stamps[span:] - stamps[:-span]) / (numbers[span:] - numbers[:-span])
    return float(np.sort(slopes)[len(slopes) // 2])


def _in_frames(timesteps: Floats, warnings: list[str]) -> Floats:
    stamps = np.unique(timesteps)
    stride = _interval(stamps)
    if not np.allclose(np.diff(stamps) / stride, np.rint(np.diff(stamps) / stride)):
        warnings.append(f"Frames are unevenly spaced; one frame means {stride:g} timesteps.")
    return timesteps / stride


def _frames_of(times: Floats, warnings: list[str]) -> tuple[Floats, float]:
    """Number the frames of a run from its times, leaving room for the missing ones."""
    stamps, place = np.unique(times, return_inverse=True)
    interval = _interval(stamps)
    gaps = np.diff(stamps) / interval
    whole = np.maximum(np.rint(gaps), 1)
    on_time = np.abs(gaps - whole) < _SAME_FRAME
    frames = np.concatenate([[0], np.cumsum(np.where(on_time, whole, gaps))])
    if not on_time.all():
        warnings.append("Frames are unevenly spaced in time; dt is the usual interval.")
    elif len(gaps):
        interval = _slope(frames, stamps)
    return frames[place], interval


def _without_jitter(times: Floats, track: Ints, warnings: list[str]) -> Floats:
    """Merge times that are much closer to one another than the steps of a track are long."""
    order = np.lexsort((times, track))
    steps = np.diff(times[order])
    linked = (np.diff(track[order]) == 0) & (track[order][1:] != UNTRACKED) & (steps > 0)
    if not linked.any():
        return times
    usual = np.median(steps[linked])
    stamps, place = np.unique(times, return_inverse=True)
    starts = np.concatenate([[True], np.diff(stamps) > _SAME_FRAME * usual])
    group = (np.cumsum(starts) - 1)[place]
    merged = pd.Series(times).groupby(group).transform("median").to_numpy()
    # Close times can form a chain, from one frame into the next.
    advance = np.diff(group[order])[linked]
    if not advance.all() or np.median(advance) > 1 or np.abs(merged - times).max() > usual / 4:
        if np.median(np.diff(place[order])[linked]) > 2:
            raise ValueError(
                "the tracks are sampled at different times, so there are no frames in which to "
                "measure distances; add a frame column, or interpolate to shared times"
            )
        return times
    if np.abs(merged - times).max() > 1e-6 * usual:
        warnings.append("Times differ slightly within frames; each frame was given their median.")
    return merged


def _times_of(frame: Floats, times: Floats, warnings: list[str]) -> tuple[Floats, float | None]:
    """Time the numbered frames of a run: evenly, unless its time column says otherwise."""
    medians = (
        pd.Series(np.where(np.isfinite(times), times, np.nan)).groupby(frame).median().dropna()
    )
    numbers, stamps = np.array([medians.index, medians], np.float64)
    if np.ptp(frame) == 0:
        return frame, None
    if len(stamps) > 1 and (np.diff(stamps) > 0).all():
        interval = _slope(numbers, stamps)
        even = stamps[0] + (frame - numbers[0]) * interval
        measured = np.interp(frame, numbers, stamps)
        timed = (frame >= numbers[0]) & (frame <= numbers[-1])
        if np.mean(np.abs(times - measured) > 0.99 * interval) < 0.01:
            if np.abs(even - measured)[timed].max() <= _ON_TIME * interval:
                return even, interval
            warnings.append("The time column is uneven, so each frame keeps its own time.")
            usual = float(np.median(np.diff(stamps) / np.diff(numbers)))
            return np.where(timed, measured, even), usual
    warnings.append("The time column does not advance with the frame numbers and was ignored.")
    return frame, None
