"""Build the host's kernels. Without a C compiler they are left out, and the rest still works."""

import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

FOLDER = Path("backends/qlasso_backends/host/kernels")
# Sums may be reordered, so that they use vector instructions. NaN and infinity keep their meaning.
REORDERING = ["-fassociative-math", "-fno-signed-zeros", "-fno-trapping-math", "-fno-math-errno"]
FLAGS = ["/O2", "/std:c11"] if sys.platform == "win32" else ["-O3", "-g0", *REORDERING]

kernels = Extension(
    "qlasso_backends.host.kernels.compiled",
    [str(FOLDER / "compiled.pyx")],
    include_dirs=[str(FOLDER)],
    depends=[str(header) for header in FOLDER.glob("*.h")],
    extra_compile_args=FLAGS,
)
is_checked = os.environ.get("QLASSO_XP_BOUNDS_CHECKS") == "1"
directives = {
    "language_level": 3,
    "boundscheck": is_checked,
    "initializedcheck": is_checked,
    "wraparound": False,
    "cdivision": True,
}
(extension,) = cythonize(kernels, build_dir="build", force=True, compiler_directives=directives)
extension.optional = True
setup(ext_modules=[extension])
