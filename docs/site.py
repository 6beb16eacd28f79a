"""Hooks for MkDocs, which add the README, the changelog and the examples to the site."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]


def on_files(files: Files, config: Any) -> None:
    for name in "README.md", "CHANGELOG.md":
        files.append(File.generated(config, name, abs_src_path=str(ROOT / name)))
    for script in sorted((ROOT / "examples").glob("*.py")):
        page = f"# {script.name}\n\n```python\n{script.read_text(encoding='utf-8')}```\n"
        files.append(File.generated(config, f"examples/{script.stem}.md", content=page))


def on_page_markdown(markdown: str, **_: Any) -> str:
    """The pages' links are written for the repository, and the site has them all in one folder."""
    markdown = re.sub(r"\]\((?:docs/|\.\./)", "](", markdown)
    return re.sub(r"(\]\(examples/\w+)\.py\)", r"\1.md)", markdown)
