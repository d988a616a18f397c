"""`python -m scorethin`."""

import sys

from scorethin._cli import main

if __name__ == "__main__":
    sys.exit(main())
