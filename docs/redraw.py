"""Draw the figures of the worked analyses into ``figures/``: python docs/redraw.py [PAGE]."""

import os
import re
import sys
from pathlib import Path

import matplotlib

matplotlib.use("Agg")
matplotlib.rcParams["savefig.dpi"] = 90
folder = Path(__file__).resolve().parent
os.chdir(folder / "figures")
PAGES = ("naming-genes", "centile-chart", "wage-equation", "forecast", "survival-study")
for page in sys.argv[1:] or PAGES:
    text = (folder / f"{page}.md").read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"^```python\n(.*?)^```", text, re.S | re.M)), {})
for saved in Path().glob("*.nc"):
    saved.unlink()
