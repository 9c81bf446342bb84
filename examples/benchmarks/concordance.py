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
from sklearn.model_selection import GridSearchCV, RepeatedStratifiedKFold, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.datasets import load_breast_cancer
from sksurv.linear_model import CoxnetSurvivalAnalysis
from sksurv.metrics import concordance_index_censored

import plaqr_formula as pq

TAU = 0.15  # Kaplan-Meier's curve of all patients ends near 0.3


def cox_risks(l1_ratio, x, y, new):
    model = make_pipeline(StandardScaler(), CoxnetSurvivalAnalysis(l1_ratio=l1_ratio))
    path = model.set_params(coxnetsurvivalanalysis__alpha_min_ratio=0.05).fit(x, y)[-1].alphas_
    grid = {"coxnetsurvivalanalysis__alphas": [[alpha] for alpha in path[::4]]}
    folds = list(StratifiedKFold(5, shuffle=True, random_state=0).split(x, y["e.tdm"]))
    return GridSearchCV(model, grid, cv=folds, error_score=0.5).fit(x, y).predict(new)


def quantile_risks(penalty, x, y, new):
    data = x.assign(days=y["t.tdm"], event=y["e.tdm"])
    fit = pq.fit("Surv(log(days), event) ~ lin(.) | select=cv", data, tau=TAU, penalty=penalty)
    return -fit.predict(new).to_numpy()[:, 0]


MODELS = {
    **{f"Coxnet, l1_ratio={ratio}": partial(cox_risks, ratio) for ratio in (1.0, 0.5, 0.05)},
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
            found = concordance_index_censored(y["e.tdm"][test], y["t.tdm"][test], risks)[0]
            rows.append((name, found, time.process_time() - start))
    by_model = pd.DataFrame(rows, columns=["model", "concordance", "seconds"]).groupby("model")
    summary = by_model.agg({"concordance": ["mean", "std"], "seconds": "median"})
    print(np.round(summary, 3))


if __name__ == "__main__":
    main()
