"""``python -m tricalib``, the same program as ``tricalib``."""

import sys

from tricalib.app import main

if __name__ == "__main__":
    sys.exit(main())
