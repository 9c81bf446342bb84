"""Run the worked analyses, which draw their figures into ``figures/``: python docs/redraw.py."""

import os
import re
from pathlib import Path

import matplotlib

matplotlib.use("Agg")
matplotlib.rcParams["savefig.dpi"] = 90
folder = Path(__file__).resolve().parent
os.chdir(folder / "figures")
for page in ("naming-genes", "centile-chart", "wage-equation"):
    text = (folder / f"{page}.md").read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"^```python\n(.*?)^```", text, re.S | re.M)), {})
