"""`python -m xbarmc` is the `xbarmc` command."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
