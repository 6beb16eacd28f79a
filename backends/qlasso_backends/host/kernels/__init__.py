"""The compiled kernels, if they are built and wanted. They only speed up what works without."""

import os
from contextlib import suppress
from importlib import import_module
from typing import Any

compiled: Any = None
if os.environ.get("QLASSO_XP_KERNELS") != "0":
    with suppress(ImportError):
        compiled = import_module(".compiled", __name__)
