"""Our own SIMD code rests on numba's internals, so each part is tested before its first use.

Libraries stand in for a part that fails. They do so for all parts if the environment has
LENSMODEL_OWN_KERNELS=0, which is the way out if a part crashes the process.
"""

from __future__ import annotations

import logging
import os
from collections.abc import Callable

from casa_lensmodel.base.errors import Notice

log = logging.getLogger(__name__)

_TOLERANCE = 1e-4  # of the largest value; single precision gives a hundredth of this

failures: list[Notice] = []  # the warnings of all the tests that have failed in this process


def is_trusted(part: str, relative_error: Callable[[], float]) -> bool:
    """Say whether to use a `part` of our own. `relative_error` imports it and tries it out."""
    if os.environ.get("LENSMODEL_OWN_KERNELS") == "0":
        return False
    try:
        error = relative_error()
        cause = f"its error is {error:.1e}"
        if error < _TOLERANCE:
            return True
    except MemoryError:
        raise
    except Exception as failure:  # numba and LLVM fail in many ways, with no common class
        cause = f"{type(failure).__name__}: " + str(failure).strip().partition("\n")[0]
    message = (
        f"The package's own {part} failed its self-test ({cause}), so a library does that work, "
        "more slowly. The results are sound. Try another release of numba; or set "
        "LENSMODEL_OWN_KERNELS=0 to avoid this warning."
    )
    failures.append(Notice("kernel_fallback", message))
    log.warning("%s", message)
    return False
