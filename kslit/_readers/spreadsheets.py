"""Read the one sheet of an Excel or OpenDocument workbook that holds tracks."""

import io
import re
import zipfile
from collections.abc import Mapping

import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook

from kslit._readers.detections import Detections
from kslit._readers.header import HEAD_ROWS, find_header
from kslit._readers.tables import from_table

MAX_CELLS = 50_000_000


def read_spreadsheet(content: bytes, chosen: Mapping[str, str], sheet: str | None) -> Detections:
    """Read `sheet`, or else the only sheet whose header names tracks and positions."""
    try:
        _check_extents(content)
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = workbook.sheet_names
        if sheet is not None and sheet not in names:
            raise ValueError(f"there is no sheet {sheet!r}; choose from {', '.join(names)}")
        sheets = {name: workbook.get_sheet_by_name(name) for name in ([sheet] if sheet else names)}
    except CalamineError as error:
        raise ValueError(
            f"this workbook is truncated, damaged or locked ({error}); save it again, or as CSV"
        ) from None
    headers, refusals = {}, []
    for name, cells in sheets.items():
        last_row, last_column = cells.end or (0, 0)
        _check_cells((last_row + 1) * (last_column + 1), f"row {last_row + 1}")
        top = cells.to_python(skip_empty_area=False, nrows=HEAD_ROWS) if cells.height else []
        head = [[str(cell) for cell in row] for row in top]
        try:
            place, header = find_header(head, chosen)
        except ValueError as error:
            refusals.append(f"sheet {name!r}: {error}")
        else:
            headers[name] = place + 1 + header.read_subheadings(head[place + 1 :]), header
    if not headers:
        telling = [refusal for refusal in refusals if "no header" not in refusal]
        raise ValueError(
            [*telling, *refusals, "the workbook has no readable sheet; save it again"][0]
        )
    if len(headers) > 1:
        raise ValueError(
            f"sheets {', '.join(map(repr, headers))} all hold tracks; choose one with --sheet"
        )
    [(name, (skipped, header))] = headers.items()
    rows = {
        number: [row[k] for k in header.index.values()]
        for number, row in enumerate(sheets[name].to_python(skip_empty_area=False), 1)
        if number > skipped and any(str(cell).strip() for cell in row)
    }
    table = pd.DataFrame(
        list(rows.values()), pd.Index(rows, name="row"), list(header.index.values())
    )
    return from_table(table, header)


def _check_extents(content: bytes) -> None:
    # A sheet is loaded as a full rectangle, which one stray cell can make enormous.
    if not content.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for name in archive.namelist():
            with archive.open(name) as member:
                corner = re.search(rb'dimension ref="\w+:([A-Z]+)(\d+)"', member.read(4096))
            if corner:
                width = sum(26**k * (c - ord("A") + 1) for k, c in enumerate(corner[1][::-1]))
                _check_cells(width * int(corner[2]), f"cell {(corner[1] + corner[2]).decode()}")


def _check_cells(count: int, corner: str) -> None:
    if count > MAX_CELLS:
        raise ValueError(
            f"a sheet reaches {corner}, past the limit of {MAX_CELLS:,} cells; "
            "clear any stray cells, or save it as CSV"
        )
