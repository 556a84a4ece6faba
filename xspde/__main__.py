"""``python -m xspde``."""

import sys

from xspde.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
