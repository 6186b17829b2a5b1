"""`python -m xbarmc.cli` is the `xbarmc` command."""

import sys

from ._main import main

if __name__ == "__main__":
    sys.exit(main())
