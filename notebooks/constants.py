"""The estimator's constants, each with the comment that stands beside it in the source."""

import re
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd

import kslit

FILES = "_infer/**/*.py", "_diagnose/*.py", "_model/external.py", "_results/*.py", "_select/*.py"
DEFINITION = re.compile(r"^([A-Z_]+(?:, [A-Z_]+)*) = .*  # (.*)$", re.MULTILINE)


def modules():
    package = Path(kslit.__file__).parent
    paths = (path for pattern in FILES for path in sorted(package.glob(pattern)))
    names = (path.relative_to(package.parent).with_suffix("").parts for path in paths)
    return [import_module(".".join(parts)) for parts in names]


def table():
    """One row for each definition, indexed by its name."""
    rows = []
    for module in modules():
        for names, meaning in DEFINITION.findall(Path(module.__file__).read_text("utf-8")):
            values = np.hstack([getattr(module, name) for name in names.split(", ")])
            if np.issubdtype(values.dtype, np.number):
                rows.append([names, ", ".join(f"{v:g}" for v in values), meaning])
    return pd.DataFrame(rows, columns=["", "value", "meaning"]).set_index("").rename_axis(None)
