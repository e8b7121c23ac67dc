"""CASA tasks that model strong gravitational lenses on the visibilities (Powell et al. 2021).

The names in `__all__` are the public surface. CASA is imported only when it is first needed.
"""

import sys

from .drawing import draw
from .errors import EvaluationError, InputError
from .exporting import export_lens
from .lens.rays import raytrace
from .problem import LensProblem
from .restoring import restore_model
from .tasks.task import make_task
from .version import __version__

__all__ = [
    "EvaluationError",
    "InputError",
    "LensProblem",
    "__version__",
    "draw",
    "export_lens",
    "lensfit",
    "lensflag",
    "lensinvert",
    "lensmask",
    "lensnoise",
    "lensscan",
    "lenssim",
    "raytrace",
    "restore_model",
]

lensflag = make_task("lensflag")
lensnoise = make_task("lensnoise")
lenssim = make_task("lenssim")
lensmask = make_task("lensmask")
lensinvert = make_task("lensinvert")
lensfit = make_task("lensfit")
lensscan = make_task("lensscan")

if "casashell" in sys.modules:
    sys.modules["casashell"].extra_task_modules.append(sys.modules[__name__])
