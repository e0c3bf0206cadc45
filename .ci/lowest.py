"""Print the lowest version of each dependency that pyproject.toml claims, as pip constraints."""

import re
from pathlib import Path

text = Path(__file__).parent.parent.joinpath("pyproject.toml").read_text()
for name in ("dependencies", "pyod", "lightning", "plot", "bench"):
    block = re.search(rf"^{name} = \[(.*?)\]$", text, re.DOTALL | re.MULTILINE)[1]
    for package, version in re.findall(r'"([\w-]+)>=([\d.]+)', block):
        print(f"{package}=={version}")
        if package == "lightning":
            print(f"pytorch-lightning=={version}")
