"""Held-out scores and tuning under censoring, against the simulated times that it hides."""

import time

import numpy as np
import pandas as pd
from running import parser_for, run

import plaqr_formula as pq

TAU = 0.4
ENDS = {
    "random": lambda rng, mean: rng.normal(0.3, 2, len(mean)),
    "related": lambda rng, mean: rng.normal(0.3, 1.5, len(mean)) - mean / 2,
    "fixed": lambda rng, mean: np.full(len(mean), 0.6),
}
EFFECTS = {"five": np.r_[1, -1, 0.7, 0.5, 0.5, np.zeros(55)], "sixty": np.full(60, 0.22)}


def sample(rng, n, effects, end):
    """Between 35% and 50% of the rows are censored."""
    x = rng.normal(size=(n, 60))
    true, last = x @ EFFECTS[effects] + rng.normal(size=n), ENDS[end](rng, x @ EFFECTS[effects])
    data = pd.DataFrame(x).add_prefix("x")
    return data.assign(true=true, t=np.minimum(true, last), dead=true <= last)


def true_scores(fit, new, horizon=np.inf):
    y, predicted = new["true"].to_numpy(), fit.predict(new).to_numpy()[:, 0]
    residual = np.minimum(y, horizon) - np.minimum(predicted, horizon)
    return np.mean(residual * (TAU - (residual < 0))), np.mean(y < predicted)


def scores(end, seed):
    rng, found = np.random.default_rng(seed), {}
    data, new = sample(rng, 300, "five", end), sample(rng, 500, "five", end)
    for name, terms in {"right": "x0 + x1 + x2 + x3 + x4", "short": "x0"}.items():
        fit = pq.fit(f"Surv(t, dead) ~ {terms}", data, tau=TAU)
        score = fit.score(new)
        loss, below = true_scores(fit, new, score.attrs["horizon"])
        found[f"{name}: loss / true"] = score["loss"].item() / loss
        found[f"{name}: below - true"] = score["below"].item() - below
        found[f"{name}: warned"] = "depends" in score.attrs.get("note", "")
    return found


def tuning(effects, penalty, end, seed):
    rng, found = np.random.default_rng(seed), {}
    data, new = sample(rng, 200, effects, end), sample(rng, 2000, effects, end)
    for name, response in {"uncensored": "true", "censored": "Surv(t, dead)"}.items():
        start = time.process_time()
        fit = pq.fit(f"{response} ~ lin(x*) | select=cv", data, tau=TAU, penalty=penalty, n_jobs=1)
        found[f"{name} seconds"] = time.process_time() - start
        found[f"{name} loss"], found["below"] = true_scores(fit, new)
    return found | {"cross-validated loss": fit.best["criterion"].item()}


MODELS = [("five", "lasso"), ("sixty", "ridge"), ("five", "blend"), ("sixty", "blend")]
STUDIES = {
    "scores": (scores, [(end,) for end in ENDS]),
    "tuning": (tuning, [(*model, end) for model in MODELS for end in ENDS]),
}

if __name__ == "__main__":
    run(STUDIES, parser_for(__doc__, STUDIES).parse_args())
