"""`python -m ddjax` is the `ddjax` command."""

import sys

from ddjax.cli import main

if __name__ == "__main__":
    sys.exit(main())
