"""CASA tasks that model strong gravitational lenses on the visibilities (Powell et al. 2021).

The names in `__all__` are the public surface. CASA is imported only when it is first needed.
"""

import sys

from casa_lensmodel.api.drawing import draw
from casa_lensmodel.api.exporting import export_lens
from casa_lensmodel.api.problem import LensProblem
from casa_lensmodel.api.restoring import restore_model
from casa_lensmodel.base.errors import EvaluationError, InputError
from casa_lensmodel.models.mass.rays import raytrace
from casa_lensmodel.tasks.framework.task import make_task
from casa_lensmodel.version import __version__

__all__ = [
    "EvaluationError",
    "InputError",
    "LensProblem",
    "__version__",
    "draw",
    "export_lens",
    "lensbatch",
    "lensfit",
    "lensflag",
    "lensinvert",
    "lensmask",
    "lensnoise",
    "lensscan",
    "lenssim",
    "lenstable",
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
lensbatch = make_task("lensbatch")
lenstable = make_task("lenstable")

if "casashell" in sys.modules:
    sys.modules["casashell"].extra_task_modules.append(sys.modules[__name__])
