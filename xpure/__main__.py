"""`python -m xpure` is the `xpure` command."""

import sys

from xpure.cli import main

sys.exit(main())
