"""Prints each declared minimum version as a pin, for `pip install --requirement`."""

import tomllib
from pathlib import Path

text = (Path(__file__).parent.parent / "pyproject.toml").read_text(encoding="utf-8")
project = tomllib.loads(text)["project"]
extras = [group for name, group in project["optional-dependencies"].items() if name != "dev"]
for group in (project["dependencies"], *extras):
    for requirement in group:
        if ">=" not in requirement:
            raise SystemExit(f"{requirement} declares no minimum version in pyproject.toml")
        print(requirement.replace(">=", "=="))
