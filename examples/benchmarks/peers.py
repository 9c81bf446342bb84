"""Other solvers. Each returns its seconds and a (lambda, 1 + p) array of coefficients."""

import shutil
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np


def timed(work, repeats=1):
    """Return the median seconds of a call, and its last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result


def _each(estimator, x, y, lams):
    seconds, fits = timed(lambda: [estimator(lam).fit(x, y) for lam in lams])
    return seconds, np.array([np.append(fit.intercept_, fit.coef_) for fit in fits])


def scikit_learn(x, y, tau, lams):
    from sklearn.linear_model import QuantileRegressor

    return _each(lambda lam: QuantileRegressor(quantile=tau, alpha=lam), x, y, lams)


def asgl(x, y, tau, lams):
    from asgl import Regressor

    estimator = partial(Regressor, model="qr", penalization="lasso", quantile=tau)
    return _each(lambda lam: estimator(lambda1=lam), x, y, lams)


def statsmodels(x, y, tau, lams):
    from statsmodels.regression.quantile_regression import QuantReg

    seconds, fit = timed(lambda: QuantReg(y, np.column_stack([np.ones(len(y)), x])).fit(tau))
    return seconds, fit.params[None]


def in_r(method, x, y, tau, lams):
    if shutil.which("Rscript") is None:
        raise ImportError("R is not installed")
    with tempfile.TemporaryDirectory() as folder:
        for name, values in {"x": x.T, "y": y, "tau": [tau], "lam": lams}.items():
            np.asarray(values, dtype=float).tofile(Path(folder, name))
        script = Path(__file__).with_name("peers.R")
        done = subprocess.run(["Rscript", script, method, folder], check=False)
        if done.returncode == 3:
            raise ImportError("its R package is not installed")
        done.check_returncode()
        out = np.fromfile(Path(folder, "out"))
    return out[0], out[1:].reshape(len(lams), -1)


def r_blas():
    """Return the BLAS library that R has loaded, and whether it is the slow reference one."""
    if shutil.which("Rscript") is None:
        return None, False
    command = ["Rscript", "-e", 'cat(extSoftVersion()[["BLAS"]])']
    path = Path(subprocess.check_output(command, text=True)).resolve()
    tuned = ("openblas", "mkl", "blis", "atlas", "accelerate", "veclib", "flexiblas", "armpl")
    return f"{path.parent.name}/{path.name}", not any(name in str(path).lower() for name in tuned)
