"""Section 5 of Sherwood and Wang (2016), step by step, on simulated birth weights.

python examples/paper/birthweight.py [--splits N] [--out FOLDER]
"""

import argparse
from pathlib import Path

import plaqr_formula as pq

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--splits", type=int, default=100, help="random partitions, and QQ draws")
parser.add_argument("--out", type=Path, default=Path(), help="where the figures go")
args = parser.parse_args()

data = pq.datasets.birthweight(n=200, p=2000)
print("Simulated data: no real birth or gene.\n")

# Each quantile keeps its own 200 genes. The clinical covariates are penalized but not screened.
clinical = "lin(parity, gest_age, cotinine, bmi)"
scad = pq.fit(f"bw ~ lin(genes*, screen=200) + {clinical} + s(age) | tau=[0.1,0.3,0.5]", data)
print(scad, end="\n\n")

# Table 5: held-out loss and model size, with the screening redone on every training part.
fits = {
    "Q-SCAD": scad,
    "Q-LASSO": scad.update(penalty="lasso"),
    "LS-SCAD": scad.update(loss="squared"),
    "LS-LASSO": scad.update(loss="squared", penalty="lasso"),
}
comparison = pq.compare(fits, n=args.splits, test_size=14 / 64, n_jobs=-1)
print(comparison, end="\n\n")

# Table 6: how often the features of the full fit are selected.
frequency = comparison.partitions["frequency"].sel(model="Q-SCAD")
for tau, names in scad.selected().items():
    print(f"tau={tau}:", frequency.sel(tau=tau, feature=names).to_series().round(2).to_dict())

# Figures 1 and 2: lack of fit, and the effect of the mother's age.
scad.plot.qq(n=args.splits).figure.savefig(args.out / "figure1.png", dpi=150)
scad.plot.smooth("age").figure.savefig(args.out / "figure2.png", dpi=150)
