"""Execute the notebooks for the book, and again whenever the package changes."""

import hashlib
import os
import shutil
from pathlib import Path

from sphinx.application import Sphinx
from sphinx.config import Config

from kslit.paper._cache import code_of

ROOT = Path(__file__).parents[2]


def source_digest() -> str:
    """A hash of all that a notebook's outputs depend on, apart from its own code cells.

    Comments and docstrings do not count.
    """
    sources = [path for path in (ROOT / "kslit").rglob("*.*") if "__pycache__" not in path.parts]
    for pattern in "requirements.txt", "notebooks/[a-z]*.py", "notebooks/bookkit/**/*.py":
        sources += ROOT.glob(pattern)
    digest = hashlib.sha256()
    for path in sorted(sources):
        digest.update(code_of(path) if path.suffix == ".py" else path.read_bytes())
    return digest.hexdigest()[:16]


def cache_folder(build: Path) -> Path:
    """jupyter-cache keys on code cells alone, so each state of the package gets its own cache."""
    current = build / "executed" / source_digest()
    for other in current.parent.glob("*"):
        if other != current:
            shutil.rmtree(other)
    return current


def tie_cache_to_source(app: Sphinx, config: Config) -> None:
    config.kslit_digest = source_digest()
    config.nb_execution_cache_path = str(cache_folder(Path(app.outdir).parent))


def setup(app: Sphinx) -> dict[str, bool]:
    os.environ["KSLIT_DISPLAY"] = "book"  # the kernels inherit it
    app.add_config_value("kslit_digest", "", "env")  # a new value makes Sphinx reread every page
    app.connect("config-inited", tie_cache_to_source)
    return {"parallel_read_safe": True}
