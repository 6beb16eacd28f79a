"""The last release, taken from the repository's history, to be timed in the same process."""

import importlib
import io
import re
import subprocess
import sys
import tarfile
from functools import cache
from pathlib import Path
from types import ModuleType

from .instances import CACHE

COMMIT = "b0aebe82fcf65f89b8d9989fdc52da88e8229159"
PACKAGES = ("qlasso_xp", "backends/qlasso_backends")


@cache
def release() -> ModuleType:
    """Import it with its two packages renamed."""
    folder = CACHE / f"release-{COMMIT[:7]}"
    if not folder.exists():
        command = ["git", "-C", str(Path(__file__).parents[1]), "archive", COMMIT, *PACKAGES]
        with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(command))) as archive:
            for member in archive.getmembers():
                if (source := archive.extractfile(member)) is not None:
                    path = folder / _renamed(member.name.removeprefix("backends/"))
                    path.parent.mkdir(parents=True, exist_ok=True)
                    path.write_text(_renamed(source.read().decode()), encoding="utf-8")
    sys.path.append(str(folder))
    return importlib.import_module("qlasso_xp_03")


def _renamed(text: str) -> str:
    return re.sub(r"\bqlasso_(xp|backends)\b", r"\g<0>_03", text)
