"""Read the one sheet of an Excel or OpenDocument workbook that holds tracks."""

import io
import re
import shlex
import zipfile
from collections.abc import Sequence
from typing import Any

import pandas as pd
import xlrd

from kslit._readers import icy
from kslit._readers.cells import padded
from kslit._readers.content import zip_members
from kslit._readers.detections import ParsedRows, ReadOptions
from kslit._readers.header import HEAD_ROWS, Header, NoHeaderError, find_header
from kslit._readers.preamble import apply_preamble
from kslit._readers.tables import from_table

LISTED = ()
MAX_CELLS = 50_000_000
_ZIP = b"PK\x03\x04"
_XLS = b"\xd0\xcf\x11\xe0"
_FILLED = re.compile(rb'[<:]c [^>]*?r="([A-Z]+)(\d+)"[^>]*(?<!/)>(?!</)')
Cells = Sequence[Sequence[Any]]


def recognises(content: bytes) -> bool:
    """Whether this is one of the containers that workbooks come in."""
    return content.startswith((_ZIP, _XLS))


def read(content: bytes, options: ReadOptions) -> ParsedRows:
    """Read the sheet asked for, or else the only one whose header names tracks and positions."""
    sheets = _sheets(content)
    if options.sheet is not None:
        if options.sheet not in sheets:
            raise ValueError(
                f"there is no sheet {options.sheet!r}; choose from {', '.join(sheets)}"
            )
        sheets = {options.sheet: sheets[options.sheet]}
    fitting = []
    refusals = []
    for name, rows in sheets.items():
        try:
            _header(_as_table(rows[:HEAD_ROWS]), options)
            fitting.append(name)
        except ValueError as error:
            refusals.append((isinstance(error, NoHeaderError), f"sheet {name!r}: {error}"))
    if not fitting:
        nothing = True, "the workbook has no readable sheet; save it again"
        raise ValueError(min(refusals, key=lambda refusal: refusal[0], default=nothing)[1])
    if len(fitting) > 1:
        raise ValueError(
            f"sheets {', '.join(map(repr, fitting))} all hold tracks; choose one, as in "
            f"--sheet {shlex.quote(fitting[0])}"
        )
    return from_rows(sheets[fitting[0]], options)


def from_rows(rows: Cells, options: ReadOptions) -> ParsedRows:
    """Read a table that is in memory as rows of cells."""
    rows = _as_table(rows)
    header = _header(rows, options)
    width = len(header.names)
    data = {
        number: padded(row, width)
        for number, row in enumerate(rows[header.skipped :], header.skipped + 1)
        if any(str(cell).strip() for cell in row)
    }
    table = pd.DataFrame(list(data.values()), pd.Index(data, name="row"), range(width))
    found = from_table(table, header, options)
    apply_preamble(found, ["\t".join(map(str, row)) for row in rows[: header.skipped]])
    return found


def _as_table(rows: Cells) -> Cells:
    return list(icy.stacked(rows)) if icy.is_blocked(rows[:HEAD_ROWS]) else rows


def _header(rows: Cells, options: ReadOptions) -> Header:
    return find_header([[str(cell) for cell in row] for row in rows[:HEAD_ROWS]], options)


def _sheets(content: bytes) -> dict[Any, Cells]:
    """The cells of every sheet, as they were typed, with '' for an empty one."""
    if content.startswith(_ZIP):
        _check_archive(content)
    try:
        if content.startswith(_XLS):
            # Only xlrd forgives the container that Java programs such as Icy write.
            book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())
            return {sheet.name: _xls_rows(sheet) for sheet in book}
        tables = pd.read_excel(
            io.BytesIO(content), None, header=None, dtype=object, na_filter=False, engine="calamine"
        )
    except Exception as error:  # On a damaged file they raise whatever they run into.
        raise ValueError(
            f"this workbook is truncated, damaged or locked ({error}); save it again, or as CSV"
        ) from None
    for table in tables.values():
        _check_cells(table.size, f"row {len(table)}")
    return {name: table.to_numpy(na_value="").tolist() for name, table in tables.items()}


def _xls_rows(sheet: Any) -> Cells:
    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, sheet.book.datemode)
        return "" if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    return [[value(cell) for cell in row] for row in sheet]


def _check_archive(content: bytes) -> None:
    if not any(member.startswith(("xl/", "content.xml")) for member in zip_members(content)):
        raise ValueError("this zip archive is neither a workbook nor a .npz; unpack it first")
    # A sheet is loaded as a full rectangle, which one stray cell can make enormous.
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for name in archive.namelist():
            with archive.open(name) as member:
                head = member.read(4096)
                declared = re.findall(rb'dimension ref="\w+:([A-Z]+)(\d+)"', head)
                # The declared extent may be absent, and it counts cells that are only formatted.
                if not 0 < _extent(declared)[0] <= MAX_CELLS:
                    _check_cells(*_extent(_FILLED.findall(head + member.read())))


def _extent(cells: list[tuple[bytes, bytes]]) -> tuple[int, str]:
    letters = max((column for column, _ in cells), key=lambda c: (len(c), c), default=b"")
    rows = max((int(row) for _, row in cells), default=0)
    width = sum(26**k * (c - ord("A") + 1) for k, c in enumerate(letters[::-1]))
    return width * rows, f"cell {letters.decode()}{rows}"


def _check_cells(count: int, corner: str) -> None:
    if count > MAX_CELLS:
        raise ValueError(
            f"a sheet reaches {corner}, past the limit of {MAX_CELLS:,} cells; "
            "clear any stray cells, or save it as CSV"
        )
