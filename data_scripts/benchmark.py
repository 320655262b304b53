"""Time cfmv beside what a user would otherwise do, and store the ratios and the peak memory.

    python data_scripts/benchmark.py                    # everything, then store the table
    python data_scripts/benchmark.py forest bands       # print some comparisons only
    python data_scripts/benchmark.py turnover --store   # replace some rows of the stored table

Each side runs in a fresh process on one thread, with the same data, learners and folds, and the
run stops if their answers differ. Times are processor time, which other work on the
machine changes little; only "cores" goes by the clock and needs two idle cores. It runs on Linux
and macOS.
"""

import argparse
import multiprocessing
import os
import platform
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from timed_work import Work, fitting, solving

from cfmv.book import store_table, stored_table

# cvxpy's default solvers stop at a looser tolerance than ours.
CVXPY_PRECISION = 1e-3
# On the wide table DoubleML estimates every ninth of the 495 moments, and its time counts ninefold.
DOUBLEML_STRIDE = 9
# A machine's speed drifts, so an option and a plain fit take turns, and the median ratio is kept.
TURNS = 5

Side = Callable[[], Work]


@dataclass(frozen=True)
class Measurement:
    seconds: float
    peak_mb: float
    added_mb: float
    answer: Any


def peak_mb() -> float:
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit / 1e6


def measure_here(side: Side, clock: Callable[[], float]) -> Measurement:
    """The median time of as many runs, up to nine, as start within a second.

    Work of a second or two gets three runs, so that a first run's imports are not its median.
    """
    before = peak_mb()
    work = side()
    times: list[float] = []
    while len(times) < 9 and sum(times) < (4 if len(times) < 3 else 1):
        start = clock()
        answer = work()
        times.append(clock() - start)
    return Measurement(statistics.median(times), peak_mb(), peak_mb() - before, answer)


def measure(
    side: Side, clock: Callable[[], float] = time.process_time, start: str = "forkserver"
) -> Measurement:
    """Time one side in a new process. Forking saves the imports, but hides some of their memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context(start)) as fresh:
        return fresh.submit(measure_here, side, clock).result()


def row(
    work: str,
    unit: str,
    value: float,
    ours: Measurement,
    other: Measurement | None,
    gap: float = np.nan,
) -> dict[str, Any]:
    return {
        "work": work,
        "measure": unit,
        "value": value,
        "seconds": ours.seconds,
        "other_seconds": other.seconds if other else np.nan,
        "largest_difference": gap,
    }


def pair(
    work: str,
    ours: Side,
    other: Side,
    agreement: float,
    *,
    unit: str = "times faster",
    other_counts: int = 1,
    **how: Any,
) -> list[dict[str, Any]]:
    first, second = measure(ours, **how), measure(other, **how)
    gap = float(np.abs(first.answer - second.answer).max())
    if not gap <= agreement:
        raise SystemExit(f"{work}: the two answers differ by {gap:.3g}.")
    second = replace(second, seconds=other_counts * second.seconds)
    ratio = second.seconds / first.seconds
    return [row(work, unit, ratio if unit == "times faster" else 1 / ratio, first, second, gap)]


def against_doubleml(n: int, k: int, stride: int) -> list[dict[str, Any]]:
    sides = (
        partial(fitting.linear_moments, n, k, stride),
        partial(fitting.doubleml_moments, n, k, stride),
    )
    return pair(f"Linear moments, n={n:,}, k={k}", *sides, 1e-8, other_counts=stride)


def forest() -> list[dict[str, Any]]:
    sides = partial(fitting.forest_moments, 2500, 10), partial(fitting.forests_alone, 2500, 10)
    return pair("Forest moments, n=2,500, k=10", *sides, 1e-10, unit="times the time")


def default_learner(n: int) -> list[dict[str, Any]]:
    auto, smooth = (measure(partial(fitting.preset_fit, n, one)) for one in ("auto", "smooth"))
    work = f"Default learner, n={n:,}, k=10"
    return [row(work, "times the time", auto.seconds / smooth.seconds, auto, smooth)]


def table_options() -> list[dict[str, Any]]:
    names = {
        "blanks": "Blank outcomes, a fifth of the cells",
        "panel": "Two-way clusters",
        "among": "Among the treated",
        "dose": "A shifted dose",
    }
    rows = []
    for option, work in names.items():
        turns = [
            [measure(partial(fitting.option_fit, side)) for side in (option, "plain")]
            for _ in range(TURNS)
        ]
        ours, plain = sorted(turns, key=lambda turn: turn[0].seconds / turn[1].seconds)[TURNS // 2]
        rows.append(row(work, "times the time", ours.seconds / plain.seconds, ours, plain))
    return rows


def frontier_bands() -> list[dict[str, Any]]:
    sides = partial(solving.bands, solving.CVXPY_STRIDE), solving.cvxpy_bands
    rows = pair(
        "Frontier bands, against cvxpy", *sides, CVXPY_PRECISION, other_counts=solving.CVXPY_STRIDE
    )
    for k, draws in [(10, solving.DRAWS), (30, solving.FEW_DRAWS), (100, solving.FEW_DRAWS)]:
        ours, loop = partial(solving.bands, 1, k, draws), partial(solving.daqp_bands, k, draws)
        rows += pair(f"Frontier bands, against DAQP, k={k}", ours, loop, 1e-5)
    return rows


def routes() -> list[dict[str, Any]]:
    sides = partial(solving.intervals, "plain"), partial(solving.intervals, "general")
    return pair("Intervals by DAQP, against Clarabel", *sides, CVXPY_PRECISION)


def against_cvxpy(kind: str, name: str) -> list[dict[str, Any]]:
    loops = {"minimax": solving.cvxpy_minimax, "cvar": solving.cvxpy_cvar}
    loop = loops.get(kind, partial(solving.cvxpy_mean_variance, kind))
    ours = partial(solving.intervals, kind, solving.FEW_DRAWS if kind in loops else solving.DRAWS)
    return pair(f"Intervals, {name}", ours, loop, CVXPY_PRECISION)


def wide(work: str, side: Side) -> list[dict[str, Any]]:
    ours = measure(side, start="spawn")
    return [row(work, "GB peak", ours.peak_mb / 1000, ours, None)]


def scaling() -> list[dict[str, Any]]:
    smooth = partial(fitting.pipeline, k=10, outcome_model="smooth", propensity_model="smooth")
    small, large = (measure(partial(smooth, n), start="spawn") for n in (100_000, 1_000_000))
    work = "Ten times the rows, to n=1,000,000, k=10"
    return [
        row(work, "times the time", large.seconds / small.seconds, large, small),
        row(work, "times the memory", large.added_mb / small.added_mb, large, small),
        row(work, "GB peak", large.peak_mb / 1000, large, small),
    ]


def default_scaling() -> list[dict[str, Any]]:
    small, large = (measure(partial(fitting.pipeline, n, 10)) for n in (10_000, 100_000))
    work = "Ten times the rows, default learners, to n=100,000"
    return [row(work, "times the time", large.seconds / small.seconds, large, small)]


def cores() -> list[dict[str, Any]]:
    sides = partial(fitting.monte_carlo, 2), partial(fitting.monte_carlo, 1)
    return pair("Monte Carlo study, two cores", *sides, 0, clock=time.perf_counter, start="spawn")


BENCHMARKS: dict[str, Callable[[], list[dict[str, Any]]]] = {
    "linear": partial(against_doubleml, 2500, 10, 1),
    "linear_wide": partial(against_doubleml, 10_000, 30, DOUBLEML_STRIDE),
    "forest": forest,
    "learner": partial(default_learner, 2500),
    "learner_long": partial(default_learner, 20_000),
    "options": table_options,
    "bands": frontier_bands,
    "routes": routes,
    "turnover": partial(against_cvxpy, "turnover", "limit on turnover"),
    "costs": partial(against_cvxpy, "costs", "trading costs"),
    "risk": partial(against_cvxpy, "risk", "cap on risk"),
    "tracking": partial(against_cvxpy, "tracking", "cap on tracking error"),
    "sharpe": partial(against_cvxpy, "sharpe", "Sharpe ratio"),
    "minimax": partial(against_cvxpy, "minimax", "minimax regret"),
    "cvar": partial(against_cvxpy, "cvar", "CVaR"),
    "memory": partial(
        wide, "Whole pipeline, n=100,000, k=100", partial(fitting.pipeline, 100_000, 100)
    ),
    "summary": partial(wide, "Summary, n=2,000, k=300", partial(solving.wide_summary, 300)),
    "personal": partial(wide, "Personal shares, n=2,000, k=50", partial(solving.personal_rule, 50)),
    "scaling_default": default_scaling,
    "scaling": scaling,
    "cores": cores,
}


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return models[0] if models else platform.processor()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(BENCHMARKS)}")
    parser.add_argument("--store", action="store_true", help="store these, and keep the other rows")
    options = parser.parse_args()
    names = options.names
    if set(names) - set(BENCHMARKS):
        parser.error(f"choose from {', '.join(BENCHMARKS)}")
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", TQDM_DISABLE="1")
    multiprocessing.set_forkserver_preload(["cfmv.book", "cfmv.simulation", "sklearn.ensemble"])
    rows, load = [], os.getloadavg()[0]
    for name in names or BENCHMARKS:
        for result in BENCHMARKS[name]():
            print(result, flush=True)
            rows.append({"name": name} | result)
    if names and options.store:
        kept = stored_table("benchmark").to_dict("records")
        rows += [one for one in kept if one["name"] not in names]
        rows.sort(key=lambda one: list(BENCHMARKS).index(one["name"]))
    if options.store or not names:
        packages = ["numpy", "scikit-learn", "doubleml", "cvxpy", "daqp", "clarabel"]
        settings = {
            "processor": processor(),
            "cores": os.cpu_count(),
            "load_before": round(load, 1),
            "system": platform.system(),
            "versions": {"Python": platform.python_version()}
            | {one: version(one) for one in packages},
            "draws": solving.DRAWS,
            "few_draws": solving.FEW_DRAWS,
            "wide_draws": solving.WIDE_DRAWS,
            "doubleml_stride": DOUBLEML_STRIDE,
            "frontier_points": len(solving.TOLERANCES),
            "cvxpy_stride": solving.CVXPY_STRIDE,
            "replications": fitting.REPLICATIONS,
        }
        store_table("benchmark", pd.DataFrame(rows), settings)


if __name__ == "__main__":
    main()
