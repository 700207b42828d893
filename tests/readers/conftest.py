import warnings

import pytest

import kslit


@pytest.fixture
def read():
    """`read_tracks` for text, with its warnings left to be checked in the summary."""

    def read_quietly(source, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            return kslit.read_tracks(
                source.encode() if isinstance(source, str) else source, **options
            )

    return read_quietly
