"""Run simulation studies from the command line, and print the mean of what each returns."""

import argparse
import warnings

import pandas as pd
from joblib import Parallel, delayed

import plaqr_formula as pq


def parser_for(description, studies):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("study", nargs="*", help=f"any of {', '.join(studies)}; by default all")
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes")
    return parser


def quietly(study, *arguments):
    with warnings.catch_warnings(action="ignore", category=pq.PlaqrWarning):
        return study(*arguments)


def run(studies, args):
    """``studies`` has, by name, a function of some settings and a seed, and the settings to try."""
    for name, (study, rows) in studies.items():
        for settings in rows if name in (args.study or [name]) else []:
            calls = (delayed(quietly)(study, *settings, seed) for seed in range(args.replications))
            means = pd.DataFrame(Parallel(args.jobs)(calls), dtype=float).mean()
            shown = (item for item in settings if isinstance(item, str | int | float))
            print(
                name, *shown, "|", ", ".join(f"{k} {v:.3f}" for k, v in means.items()), flush=True
            )
