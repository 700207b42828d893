"""Run the command line as ``python -m kslit``."""

import sys

from kslit._cli import main

if __name__ == "__main__":
    sys.exit(main())
