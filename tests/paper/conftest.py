import pytest


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    """An empty result cache."""
    monkeypatch.setenv("KSLIT_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"
