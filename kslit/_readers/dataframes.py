"""Read a pandas DataFrame, and Parquet by way of one."""

import io

import pandas as pd

from kslit._readers.detections import ParsedRows, ReadOptions
from kslit._readers.header import find_header
from kslit._readers.tables import from_table

LISTED = ()
_SAMPLE = 5


def recognises(content: bytes) -> bool:
    """Whether this is Parquet."""
    return content.startswith(b"PAR1\x15") or content[:4] == content[-4:] == b"PAR1"


def read(content: bytes, options: ReadOptions) -> ParsedRows:
    """Read Parquet, if a library for it is installed."""
    try:
        table = pd.read_parquet(io.BytesIO(content))
    except ImportError:
        raise ValueError("this is Parquet, which needs a library: pip install pyarrow") from None
    except (OSError, ValueError, NotImplementedError) as error:
        raise ValueError(
            f"this Parquet file is truncated or damaged ({error}); save it again"
        ) from None
    return read_dataframe(table, options)


def read_dataframe(table: pd.DataFrame, options: ReadOptions) -> ParsedRows:
    """Read a DataFrame as if it had been saved: named levels of its index count as columns."""
    index = table.index
    columns = table.columns
    named = [k for k, name in enumerate(index.names) if name is not None and name not in columns]
    labels = [str(index.names[k]) for k in named]
    if columns.nlevels == 1:
        head = [[*labels, *map(str, columns)]]
    else:
        named = named or [0]
        labels = labels or [""]
        padding = [""] * (len(named) - 1)
        head = [
            [str(name or "level"), *padding, *map(str, columns.get_level_values(k))]
            for k, name in enumerate(columns.names)
        ]
        head += [labels + [""] * len(columns)] * any(labels)
    levels = pd.DataFrame({k: index.get_level_values(k) for k in named}, range(len(table)))
    table = pd.concat([levels, table.reset_index(drop=True)], axis=1, ignore_index=True)
    sample = [[str(cell) for cell in row] for row in table.head(_SAMPLE).itertuples(index=False)]
    header = find_header(head + sample, options)
    return from_table(
        table.iloc[max(header.skipped - len(head), 0) :].dropna(how="all"), header, options
    )
