"""Simulate Keller-Segel particle systems and learn their interaction profile from tracks.

The public names are listed in ``__init__.pyi``. They load on first use, so that ``import kslit``
does not wait for numba, scipy or pandas.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
