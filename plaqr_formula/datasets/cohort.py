"""Simulated survival times of patients whose tumours' gene expression was measured."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..formula.literals import whole
from ..keywords import checks_keywords
from .paper import correlated_normals


@checks_keywords
def survival(n: int = 500, p: int = 1000, *, seed: int = 0) -> pd.DataFrame:
    """Simulate a survival study with gene expression. No value is real.

    One unit of ``genes10`` adds 0.4 to every quantile of log(days), and one of ``genes40`` takes
    0.35 off. Stages II and III take off 0.3 and 0.7, and age shortens life from about 55 on. Each
    patient is followed for two to six years, unless lost sooner, and nearly half are censored.

    Parameters
    ----------
    n : int
        Patients.
    p : int
        Genes, at least 40.
    seed : int
        The same seed gives the same data.

    Returns
    -------
    pandas.DataFrame
        ``days`` to death or to the last contact, ``dead`` (1 or 0), ``age`` (years), ``stage`` and
        ``genes1`` to ``genesp``. Its ``attrs`` mark it as simulated.
    """
    n, p = whole(1, 10**9)("n", n), whole(40, 10**9)("p", p)
    rng = np.random.default_rng(whole(0, 2**53)("seed", seed))
    age, stage = np.round(30 + 55 * rng.beta(3, 2.5, n)), rng.choice(3, n, p=[0.3, 0.4, 0.3])
    genes = correlated_normals(rng, n, p, 0.3)
    life = np.exp(
        7.6
        - 0.15 * np.logaddexp(0, (age - 58) / 4)
        - np.array([0, 0.3, 0.7])[stage]
        + 0.4 * genes[:, 9]
        - 0.35 * genes[:, 39]
        + 0.5 * np.log(rng.exponential(size=n) / np.log(2))  # Weibull, with a median of one
    )
    followed = np.minimum(365 * rng.uniform(2, 6, n), rng.exponential(365 * 20, n))
    clinical = {
        "days": np.ceil(np.minimum(life, followed)).astype(np.int64),
        "dead": (life <= followed).astype(np.int64),
        "age": age,
        "stage": np.array(["I", "II", "III"])[stage],
    }
    genes += 8  # from here on, a large matrix is not copied
    names = [f"genes{j + 1}" for j in range(p)]
    data = pd.DataFrame(genes.round(3, out=genes), columns=names, copy=False)
    for at, (name, column) in enumerate(clinical.items()):
        data.insert(at, name, column)
    data.attrs.update(simulated=True, description="Simulated data: no real patient or gene.")
    return data
