"""Prints each declared minimum version as a pin, for `pip install --requirement`."""

import tomllib
from pathlib import Path

text = (Path(__file__).parent.parent / "pyproject.toml").read_text(encoding="utf-8")
project = tomllib.loads(text)["project"]
# PyTorch is gigabytes, so the network extra is tested once, in `run`.
groups = project["optional-dependencies"]
extras = [group for name, group in groups.items() if name not in ("dev", "network")]
for group in (project["dependencies"], *extras):
    for requirement in group:
        if ">=" not in requirement:
            raise SystemExit(f"{requirement} declares no minimum version in pyproject.toml")
        print(requirement.partition(",")[0].replace(">=", "=="))
