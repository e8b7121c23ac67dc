"""`python -m casa_lensmodel` is the command `casa-lensmodel`."""

import sys

from .command.main import main

sys.exit(main())
