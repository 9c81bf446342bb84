"""Simulated birth weights, in the shape of the study in Sherwood and Wang (2016), section 5."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from ..formula.literals import whole
from ..keywords import checks_keywords
from .paper import correlated_normals


@checks_keywords
def birthweight(n: int = 400, p: int = 1000, *, seed: int = 0) -> pd.DataFrame:
    """Simulate birth weights, clinical covariates and gene expression. No value is real.

    ``genes10`` and ``genes40`` shift every quantile. ``genes25`` lowers only the quantiles
    below 0.3, and ``genes60`` raises only those above 0.2. Gestational age has a linear effect,
    cotinine a small one, and the mother's age a curved one.

    Parameters
    ----------
    n : int
        Births. The study had 64.
    p : int
        Genes, at least 60. The study had 24,539.
    seed : int
        The same seed gives the same data.

    Returns
    -------
    pandas.DataFrame
        ``bw`` (grams), ``age`` (years), ``gest_age`` (weeks), ``parity``, ``bmi``, ``smoke``,
        ``cotinine`` (ng/ml) and ``genes1`` to ``genesp``. Its ``attrs`` mark it as simulated.
    """
    n, p = whole(1, 10**9)("n", n), whole(60, 10**9)("p", p)
    rng = np.random.default_rng(whole(0, 2**53)("seed", seed))
    smoke = np.where(rng.random(n) < 0.28, 1, 0)
    clinical = pd.DataFrame(
        {
            "age": np.round(18 + 24 * rng.beta(2, 2, n), 1),
            "gest_age": np.round(np.clip(rng.normal(39.3, 1.2, n), 35, 42), 1),
            "parity": 1 + rng.poisson(0.7, n),
            "bmi": np.round(rng.lognormal(np.log(24), 0.15, n), 1),
            "smoke": smoke,
            "cotinine": np.round(rng.lognormal(np.where(smoke, 3.5, -1.5), 0.6), 2),
        }
    )
    genes = correlated_normals(rng, n, p, 0.3)
    # Bounded and positive, these two can scale a tail without making quantiles cross.
    # Each is uniform from 0 to sqrt(12), which gives it an SD of one and a mean of sqrt(3).
    low, high = (np.sqrt(12) * special.ndtr(genes[:, j]) for j in (24, 59))
    genes[:, 24], genes[:, 59] = low - np.sqrt(3), high - np.sqrt(3)
    # Each birth is the quantile of its own distribution at this uniform level. So a term that is
    # zero for some levels leaves those quantiles alone.
    rank = rng.random(n)
    bw = (
        3300
        + 60 * (clinical["gest_age"] - 39.3)
        - 1.0 * clinical["cotinine"]
        - 2.0 * (clinical["age"] - 31) ** 2
        + 170 * genes[:, 9]
        - 140 * genes[:, 39]
        + 110 * special.ndtri(rank)
        - 300 * low * np.clip((0.3 - rank) / 0.15, 0, 1)
        + 170 * high * np.clip((rank - 0.2) / 0.25, 0, 1)
    )
    genes += 8  # from here on, a large matrix is not copied
    names = [f"genes{j + 1}" for j in range(p)]
    data = pd.DataFrame(genes.round(3, out=genes), columns=names, copy=False)
    for at, (name, column) in enumerate([("bw", bw.round()), *clinical.items()]):
        data.insert(at, name, column)
    data.attrs.update(simulated=True, description="Simulated data: no real birth or gene.")
    return data
