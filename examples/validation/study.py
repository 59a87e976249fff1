"""Runs many small jobs on all the cores, keeping each outcome on disk so that a stopped study resumes."""

import argparse
import json
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import bayes_barolo as bb


def option_parser(description, **counts):
    """The options that every study takes, and a whole-number option for each of `counts`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("cases", nargs="*", help="only the cases whose names start with one of these")
    parser.add_argument("--out", type=Path, default=Path("validation-runs"), help="delete it after changing the code")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"), help="the folder of reference cubes")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    for name, default in counts.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    return parser


def wanted(name, args):
    return not args.cases or name.startswith(tuple(args.cases))


def _quietly(function, job):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bb.BaroloWarning)
        return function(*job)


def run_jobs(function, jobs, path, workers):
    """`function(*job)` for each job, as a dict by job. Outcomes must be fit for JSON."""
    path.parent.mkdir(parents=True, exist_ok=True)
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    done = {tuple(job): outcome for job, outcome in map(json.loads, lines)}
    waiting = [job for job in jobs if job not in done]
    with ProcessPoolExecutor(workers) as pool, path.open("a") as log:
        for job, outcome in zip(waiting, pool.map(_quietly, [function] * len(waiting), waiting)):
            log.write(json.dumps([job, outcome]) + "\n")
            log.flush()
            done[job] = outcome
    return {job: done[job] for job in jobs}


def print_table(header, rows):
    """As Markdown, ready for the docs."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))
