import gc

import pytest

# Full collections would search the many lasting objects of numba and matplotlib again and again.
gc.set_threshold(2000, 10, 1000)


@pytest.fixture
def no_pictures(monkeypatch):
    """Reports without their replay, and with figures that are built but not rendered.

    Those two take nearly all of a report's time, so this suits a test of its words and numbers.
    """
    from kslit._report import results, writing

    monkeypatch.setattr(results, "predicted", lambda *_: results.Prediction(""))
    monkeypatch.setattr(writing, "png_bytes", lambda *_, **__: b"")
    monkeypatch.setattr(writing, "_write_vectors", lambda *_: ())
