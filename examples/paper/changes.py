"""Measure, on simulated data, how often a report says that an effect changes with the quantile.

python examples/paper/changes.py [--replications N] [--jobs N]
"""

import numpy as np
from running import parser_for, run

import plaqr_formula as pq
from plaqr_formula.display import findings
from plaqr_formula.results.effects import effects_across


def claims(errors, seed):
    """Three of 100 correlated columns shift the response. Only under "scale" does one change."""
    rng, n = np.random.default_rng(seed), 200
    x = rng.normal(size=(n, 100)) + rng.normal(size=(n, 20)).repeat(5, axis=1)
    label, noise = np.arange(n) // 5, rng.normal(size=n)
    noise = {
        "skewed": rng.exponential(size=n),
        "clustered": (noise + rng.normal(size=n)[label]) / np.sqrt(2),
        "scale": noise * np.exp(0.4 * x[:, 0]),
    }.get(errors, noise)
    y = x[:, [0, 10, 20]] @ [1, -0.5, 0.25] + noise
    data = {"x": x, "id": label, "y": y.round() if errors == "tied" else y}
    cluster = "id" if errors == "clustered" else None
    fit = pq.fit("y ~ lin(x) | tau=[0.1,0.5,0.9], nlam=30", data, cluster=cluster)
    evidence = findings.Evidence.of(fit._record, fit.scan())
    effects = effects_across(fit._record, evidence.columns(0), 0.95)
    return {"change": bool(findings.changing(findings.change_table(evidence, effects)))}


STUDIES = {
    "claims": (claims, [(own,) for own in ("normal", "skewed", "tied", "clustered", "scale")])
}

if __name__ == "__main__":
    run(STUDIES, parser_for(__doc__, STUDIES).parse_args())
