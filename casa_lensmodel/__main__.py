"""`python -m casa_lensmodel` is the command `casa-lensmodel`."""

import sys

from casa_lensmodel.command.main import main

sys.exit(main())
