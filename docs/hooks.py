"""For `mkdocs build`: the README is the site's first page, and the API page lists every export."""

import importlib
import re
from pathlib import Path
from types import ModuleType
from typing import Any

from mkdocs.structure.files import File

README = Path(__file__).parent.parent / "README.md"


def on_files(files: Any, config: Any) -> None:
    text = README.read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=text))


def on_page_markdown(markdown: str, **_: Any) -> str:
    return re.sub(r"<!-- exports: (\S+) -->", lambda found: _entries(found[1]), markdown)


def _entries(name: str) -> str:
    """Functions come before classes, since a reader starts from them."""
    module = importlib.import_module(name)
    public = [item for item in module.__all__ if not isinstance(getattr(module, item), ModuleType)]
    public.sort(key=lambda item: (item[0].isupper(), item))
    return "\n\n".join(f"::: {name}.{item}" for item in public)
