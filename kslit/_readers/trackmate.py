"""Read TrackMate's XML model, and the lists of detections of TrackMate, Icy and the ISBI."""

import re
from array import array
from xml.parsers import expat

import numpy as np
import pandas as pd

from kslit._data.arguments import Floats
from kslit._data.paths import counted
from kslit._readers.cells import is_missing
from kslit._readers.detections import UNTRACKED, ParsedRows, ReadOptions
from kslit._readers.layouts import HIDDEN, INVENTED
from kslit._readers.lineage import branches
from kslit._readers.names import AXES
from kslit._readers.units import unit_name

LISTED = (
    (
        "trackmate-xml",
        "TrackMate: saved model",
        "Steps follow the edges. Filtered spots are set aside, and the spots of filtered tracks "
        "count as untracked.",
    ),
    ("trackmate-tracks-xml", "TrackMate: exported tracks", "Mixes the branches of a division."),
    ("isbi-xml", "ISBI challenge tracks", ""),
    ("icy-xml", "Icy: saved tracks", "Virtual detections are set aside."),
)
_ICY_VIRTUAL = 2
_NEEDED = "needed"  # which is no number, so that an element without the attribute is refused
# The attributes kept from each element, with the text that stands in for one that is left out.
_ATTRIBUTES: dict[str, dict[str, str]] = {
    "detection": {"x": _NEEDED, "y": _NEEDED, "z": "0", "t": _NEEDED, "type": "1"},
    "spot": {
        "position_x": _NEEDED,
        "position_y": _NEEDED,
        "position_z": "0",
        "position_t": "nan",
        "frame": _NEEDED,
        "id": _NEEDED,
        "visibility": "1",
    },
    "edge": {"spot_source_id": _NEEDED, "spot_target_id": _NEEDED},
    "track": {"track_id": "nan"},
    "trackid": {"track_id": _NEEDED},
    "particle": {"nspots": "0"},
}
_OWNERS = {"detection": ("particle", "track"), "edge": ("track",)}
_SETTINGS = ("tracks", "model", "trackcontestisbi2012", "filteredtracks", "trackgroup")


class _Document:
    """The numbers in a document, gathered as it streams past so that no tree is built."""

    def __init__(self, text: bytes) -> None:
        self.settings: dict[str, dict[str, str]] = {}
        self.counts = dict.fromkeys(_ATTRIBUTES, 0)
        self._values = {tag: array("d") for tag in _ATTRIBUTES}
        self._parser = expat.ParserCreate("utf-8")
        self._parser.StartElementHandler = self._element
        self._parser.EntityDeclHandler = self._entity
        try:
            self._parser.Parse(text.lstrip(), True)
        except expat.ExpatError as error:
            raise ValueError(
                f"the XML is truncated or malformed ({error}); export it again"
            ) from None

    def table(self, tag: str) -> Floats:
        """One row for each element: its attributes, then the index of its owner if it has one."""
        return np.asarray(self._values[tag]).reshape(-1, len(_ATTRIBUTES[tag]) + (tag in _OWNERS))

    def _entity(self, *declaration: object) -> None:
        raise ValueError("the XML declares entities, which are never expanded; remove its DOCTYPE")

    def _element(self, name: str, attributes: dict[str, str]) -> None:
        tag = name.rpartition(":")[2].lower()
        attributes = {key.lower(): value for key, value in attributes.items()}
        if tag in _SETTINGS:
            self.settings[tag] = attributes
        if tag not in _ATTRIBUTES:
            return
        self.counts[tag] += 1
        for key, default in _ATTRIBUTES[tag].items():
            try:
                self._values[tag].append(_number(attributes.get(key, default)))
            except ValueError:
                found = f"{key}={attributes[key][:40]!r}" if key in attributes else f"no {key}"
                raise ValueError(
                    f"line {self._parser.CurrentLineNumber}: <{name}> has {found}, where "
                    "TrackMate writes a number; correct it, or export the tracks again"
                ) from None
        if tag in _OWNERS:
            self._values[tag].append(sum(self.counts[owner] for owner in _OWNERS[tag]) - 1)


def _number(text: str) -> float:
    return np.nan if is_missing(text) else float(text)


def recognises(text: bytes) -> bool:
    """Whether this is XML."""
    return bool(re.match(rb"\s*<[?!A-Za-z]", text))


def read(text: bytes, options: ReadOptions) -> ParsedRows:
    """Read whichever of the XML forms `text` is."""
    document = _Document(text)
    if document.counts["spot"]:
        return _from_model(document)
    if document.counts["detection"]:
        return _from_particles(document)
    raise ValueError(
        "this XML holds no TrackMate <Spot> or <detection> elements; save it from TrackMate after "
        "tracking, or export the tracks as CSV"
    )


def _from_particles(document: _Document) -> ParsedRows:
    rows = document.table("detection")
    settings = document.settings.get("tracks", {})
    interval = settings.get("frameinterval", "")
    try:
        dt = _number(interval)
    except ValueError:
        raise ValueError(f"frameInterval is {interval[:40]!r}; make it a number") from None
    track = rows[:, 5].astype(np.int64)
    announced = document.table("particle").ravel()
    written = np.bincount(track[track >= 0], minlength=len(announced))[: len(announced)]
    warnings = []
    if divided := int((announced > written).sum()):
        warnings.append(
            f"nSpots exceeds the detections in {counted(divided, 'track')}. Such a track divided "
            "or merged, and this export mixes its branches, so some steps are false. Read the "
            "model XML that TrackMate's Save button writes instead."
        )
    forms = {"trackcontestisbi2012": "isbi-xml", "trackgroup": "icy-xml"}
    return ParsedRows(
        next((forms[tag] for tag in forms if tag in document.settings), "trackmate-tracks-xml"),
        rows[:, :3],
        AXES,
        track,
        rejected={INVENTED: rows[:, 4] == _ICY_VIRTUAL},
        warnings=warnings,
        frame=rows[:, 3],
        dt=dt if 0 < dt < np.inf else None,
        length_unit=unit_name(settings.get("spaceunits", "")),
        time_unit=unit_name(settings.get("timeunits", "")),
    )


def _from_model(document: _Document) -> ParsedRows:
    spots = document.table("spot")
    edges = document.table("edge")
    time, frame, identity, visibility = spots[:, 3:].T
    if not pd.Index(identity).is_unique:
        raise ValueError("two spots share an ID; save the file again from TrackMate")
    ends = pd.Index(identity).get_indexer(pd.Index(edges[:, :2].ravel())).reshape(-1, 2)
    if (ends < 0).any() or (edges[:, 2] < 0).any():
        raise ValueError("an edge has no spot or no track; save the file again from TrackMate")
    owner = edges[:, 2].astype(np.int64)
    warnings = []
    if "filteredtracks" in document.settings:
        shown = np.isin(document.table("track"), document.table("trackid")).ravel()
        ends = ends[shown[owner]]
        owner = owner[shown[owner]]
        if not shown.all():
            hidden = counted((~shown).sum(), "track")
            if not shown.any():
                raise ValueError(
                    f"TrackMate's filters hide all {hidden}; relax the filters on tracks, and "
                    "save again"
                )
            warnings.append(f"TrackMate's filters hide {hidden}, whose links were ignored.")
    lineage = np.full(len(spots), UNTRACKED)
    lineage[ends] = owner[:, None]
    track, junctions = branches(ends, frame)
    settings = document.settings.get("model", {})
    return ParsedRows(
        "trackmate-xml",
        spots[:, :3],
        AXES,
        np.where(lineage == UNTRACKED, UNTRACKED, track),
        frame=frame,
        time=None if np.isnan(time).all() else time,
        lineage=lineage,
        length_unit=unit_name(settings.get("spatialunits", "")),
        time_unit=unit_name(settings.get("timeunits", "")),
        rejected={HIDDEN: (visibility == 0) & (lineage == UNTRACKED)},
        warnings=warnings + junctions,
    )
