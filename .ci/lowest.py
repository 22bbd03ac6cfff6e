"""Print pip constraints that hold each dependency to the lowest version that podstep declares.

torch is left to `constraints.txt`: on Linux, PyPI has its old versions only as CUDA builds of
several gigabytes.
"""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for group in (project["dependencies"], *(extras[name] for name in extras if name != "benchmarks")):
    for requirement in group:
        if (bound := re.fullmatch(r"([\w.-]+)>=([\d.]+)", requirement)) and bound[1] != "torch":
            print(f"{bound[1]}=={bound[2]}")
