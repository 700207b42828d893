"""What a reader is asked for, and what it returns: the rows of one file, before any cleaning."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from numpy import bool_
from numpy.typing import NDArray

from kslit._data.arguments import Floats, Ints
from kslit._data.species import Labels

Mask = NDArray[bool_]

# The track label of a detection that no track includes; several trackers use the same one.
UNTRACKED = -1
CLOCKS = ("frame", "timestep", "time")
PER_ROW = ("positions", "track", "run", "species", "track_names", "lineage", "lines", *CLOCKS)


WITHOUT_LINKS = "Without links, kslit.Snapshots and 'kslit learn --unlinked' can still use them"


@dataclass(frozen=True)
class Request:
    """The caller's choices. A file that is `one_of_several` may be one frame or one track."""

    columns: Mapping[str, str]
    sheet: str | None = None
    one_of_several: bool = False
    unlinked: bool = False  # whether labels are not needed


class UnlinkedError(ValueError):
    """The detections are sound, but nothing links them."""


@dataclass
class Detections:
    """One entry per data row of a file. A missing number is NaN.

    Attributes
    ----------
    positions : array, shape (rows, len(axes))
    frame, timestep, time : array, shape (rows,), optional
        Frames count pictures; timesteps count a simulator's steps, several to a frame.
    dt : float, optional
        Time per frame, where the file states it.
    exact_times : bool
        Whether the times are free of jitter, so that close ones are distinct frames.
    simulated : bool
        Whether the positions are a simulator's, and so free of a tracker's faults.
    track_names : array, shape (rows,), optional
        The labels as written, for matching them with those of other files.
    lineage : array, shape (rows,), optional
        What the file calls a track, where that is more than one particle.
    lines : array, shape (rows,), optional
        The number of each row in the file.
    epoch : float
        Where the times are dates, the seconds from 1970 to time zero.
    divides : bool
        Whether the branches of a lineage may share a label in `track`.
    vouch_for_track : str
        If the name of the track column leaves doubt, the option that removes it.
    unsupported_box : str
        Why the file's box cannot be used, which matters unless the caller gives another.
    scaling : {"mean", "sum"}, optional
        How the forces were scaled, where the file states it.
    axis_units : tuple of str
        The unit of each axis, where the file gives them one by one and not as `length_unit`.
    rejected : dict
        Rows that the reader already knows to leave out, by reason.
    not_data : dict
        How many further rows the file had, by kind.
    """

    format: str
    positions: Floats
    axes: tuple[str, ...]
    track: Ints
    run: Ints | None = None
    species: Labels | None = None
    frame: Floats | None = None
    timestep: Floats | None = None
    time: Floats | None = None
    dt: float | None = None
    exact_times: bool = False
    simulated: bool = False
    track_names: Labels | None = None
    lineage: Ints | None = None
    lines: Ints | None = None
    epoch: float = 0.0
    divides: bool = False
    vouch_for_track: str = ""
    box: tuple[float, ...] | None = None
    unsupported_box: str = ""
    scaling: str | None = None
    axis_units: tuple[str, ...] = ()
    length_unit: str = ""
    time_unit: str = ""
    columns: dict[str, str] = field(default_factory=dict)
    rejected: dict[str, Mask] = field(default_factory=dict)
    not_data: dict[str, int] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def clock(self) -> Floats | None:
        """The column that decides which rows share a frame."""
        return next((c for c in (self.frame, self.timestep, self.time) if c is not None), None)

    def rows(self, which: Mask | Ints) -> Self:
        """The same file with some of its rows."""
        columns: dict[str, Any] = {
            name: column[which] for name in PER_ROW if (column := getattr(self, name)) is not None
        }
        return replace(self, **columns, rejected={k: v[which] for k, v in self.rejected.items()})
