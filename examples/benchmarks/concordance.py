"""Held-out concordance on breast cancer, beside scikit-survival's penalized Cox model.

The data are those of Desmedt et al. (2007), GEO series GSE7390, as scikit-survival ships them: 198
patients, 76 genes, 4 clinical variables, and 51 distant metastases.
"""

import argparse
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from sklearn.model_selection import RepeatedStratifiedKFold, StratifiedKFold
from sklearn.preprocessing import StandardScaler
from sksurv.datasets import load_breast_cancer
from sksurv.linear_model import CoxnetSurvivalAnalysis
from sksurv.metrics import concordance_index_censored

import plaqr_formula as pq

TAU = 0.15  # Kaplan-Meier's curve of all patients ends near 0.3


def concordance(y, risks):
    return concordance_index_censored(y["e.tdm"], y["t.tdm"], risks)[0]


def cox_risks(l1_ratio, x, y, new):
    """Choose alpha by five-fold concordance."""
    scaler = StandardScaler().fit(x)
    x, new = scaler.transform(x), scaler.transform(new)
    whole = CoxnetSurvivalAnalysis(l1_ratio=l1_ratio, n_alphas=25, alpha_min_ratio=0.1).fit(x, y)
    alphas, total = whole.alphas_, 0
    for train, test in StratifiedKFold(5, shuffle=True, random_state=0).split(x, y["e.tdm"]):
        fold = CoxnetSurvivalAnalysis(l1_ratio=l1_ratio, alphas=alphas).fit(x[train], y[train])
        total += np.array([concordance(y[test], fold.predict(x[test], a)) for a in alphas])
    return whole.predict(new, alphas[np.argmax(total)])


def quantile_risks(penalty, x, y, new):
    data = x.assign(days=y["t.tdm"], event=y["e.tdm"])
    fit = pq.fit("Surv(log(days), event) ~ lin(.) | select=cv", data, tau=TAU, penalty=penalty)
    return -fit.predict(new).to_numpy()[:, 0]


MODELS = {
    **{f"Coxnet, l1_ratio={ratio}": partial(cox_risks, ratio) for ratio in (1.0, 0.05)},
    **{penalty: partial(quantile_risks, penalty) for penalty in ("lasso", "ridge", "blend")},
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=4, help="repeats of five-fold splitting")
    x, y = load_breast_cancer()
    x, rows = pd.get_dummies(x, drop_first=True, dtype=float), []
    splits = RepeatedStratifiedKFold(n_repeats=parser.parse_args().runs, random_state=0)
    for train, test in splits.split(x, y["e.tdm"]):
        for name, risks_of in MODELS.items():
            start = time.process_time()
            with warnings.catch_warnings(action="ignore"):
                risks = risks_of(x.iloc[train], y[train], x.iloc[test])
            rows.append((name, concordance(y[test], risks), time.process_time() - start))
    by_model = pd.DataFrame(rows, columns=["model", "concordance", "seconds"]).groupby("model")
    summary = by_model.agg({"concordance": ["mean", "std"], "seconds": "median"})
    print(np.round(summary, 3))


if __name__ == "__main__":
    main()
