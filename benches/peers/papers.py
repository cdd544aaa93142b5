"""Our times at the sizes of the papers' tables. Theirs come from other machines and other random instances."""

import statistics
import time

from harness import ALL_THREADS, Bench, heading, limits, row

# Hamdi et al. (2025), tables 2 to 4: family, n, density and the seconds of their algorithm 1.
HAMDI = [
    *[("lngm", n, 1, seconds) for n, seconds in [(5, 0.25), (100, 0.27), (500, 0.27), (1000, 0.32)]],
    *[("twin", n, 1, seconds) for n, seconds in [(5, 0.03), (100, 0.08), (500, 0.16), (1000, 0.9)]],
    *[("shell", n, 1, seconds) for n, seconds in [(5, 0.27), (100, 0.38), (700, 1.52), (1500, 7.31)]],
    ("shell", 3000, 0.1, 4.88),
    ("shell", 5000, 0.1, 4.35),
    ("shell", 10_000, 1e-3, 22.40),
    ("shell", 100_000, 1e-5, 359.69),
]
# Chen and Gao (2013), tables 1 to 4, by left division: successes out of ten and seconds.
CHEN_GAO_COLUMNS = [("trs", 1e-3), ("trs", 1e-4), ("trs-hard", 1e-3), ("trs-hard", 1e-4)]
CHEN_GAO = {
    500: [(10, 0.53), (10, 0.43), (10, 0.48), (7, 0.51)],
    1000: [(10, 1.67), (10, 1.47), (10, 1.54), (9, 1.56)],
    2000: [(10, 6.52), (10, 6.26), (10, 7.15), (5, 7.36)],
    3000: [(10, 20.90), (10, 20.15), (9, 19.41), (5, 20.43)],
    5000: [(10, 71.68), (10, 65.71), (10, 74.79), (8, 72.72)],
}
# Almaadeed et al. (2022), tables 2 to 5: class, n, balls, and the seconds of their tree and of their ADMM.
ALMAADEED = [
    (1, 70, 30, "", 10.15),
    (1, 1000, 5, "", 85.27),
    (2, 5, 100, 138.28, 121.11),
    (2, 20, 20, "> 3000", 81.79),
    (2, 50, 100, "> 3000", 850.36),
    (2, 200, 50, "> 3000", 149.59),
    (2, 1000, 20, "> 5000", 975.36),
    (3, 10, 50, 796.73, 33.08),
    (3, 100, 20, "> 3000", 149.22),
    (3, 1000, 20, "> 5000", 1695.30),
    (4, 50, 500, "", 2074.5),
    (4, 200, 200, "", 4904.9),
    (4, 500, 1000, "", 225741.6),
]
# Beck and Pan (2017), table 3, with one outlier and noise 1: dimension, sensors, nodes and seconds.
BECK_PAN = [(2, 6, 503, 1.5), (2, 13, 14148, 103.8), (3, 13, 91206, 188.5), (2, 100, "", ""), (3, 50, "", "")]


def hamdi(bench: Bench) -> None:
    limits("no time limit", f"the fastest of {bench.repeats} runs", ALL_THREADS)
    heading("family", "n", "density", "paper, s", "auto, s", "gep, s", "dual, s")
    for family, n, density, seconds in HAMDI:
        problem = bench.generate(family, n, density)
        runs = [bench.ours("solve", problem, "--method", method) for method in ("auto", "gep", "dual")]
        times = [run["solve_seconds"] if run["status"] == "optimal" else run["status"] for run in runs]
        row([family, n, density, str(seconds), *times])


def chen_gao(bench: Bench) -> None:
    """A success is proved optimal and, where the construction fixes the optimum, within 1e-8 of it."""
    limits("no time limit", "one run for each of ten seeds", ALL_THREADS)
    heading("n: ours (theirs)", *(f"{family}, α = {alpha:.0e}" for family, alpha in CHEN_GAO_COLUMNS))
    for n, published in CHEN_GAO.items():
        runs: dict[tuple[str, float], list[tuple[bool, float]]] = {column: [] for column in CHEN_GAO_COLUMNS}
        for family, seed in ((family, seed) for family in ("trs", "trs-hard") for seed in range(10)):
            problem = bench.generate(family, n, 1, "--seed", seed)
            known = [float(line.split("=")[1]) for line in problem.read_text().splitlines() if "optimum" in line]
            for alpha in 1e-3, 1e-4:
                run = bench.ours("solve", problem, "--method", "dual", "--alpha", alpha, repeats=1)
                is_right = run["status"] == "optimal" and all(abs(run["objective"] / f - 1) <= 1e-8 for f in known)
                runs[family, alpha].append((is_right, run["solve_seconds"]))
        cells = [
            f"{sum(r[0] for r in ours)} in {statistics.mean(r[1] for r in ours):.2g} s ({count} in {seconds} s)"
            for ours, (count, seconds) in zip(runs.values(), published, strict=True)
        ]
        row([n, *cells])


def almaadeed(bench: Bench) -> None:
    limits(f"{bench.time_limit:g} s a run", "one run", ALL_THREADS)
    heading("class", "n", "balls", "their tree, s", "their ADMM, s", "ours, s", "nodes", "result")
    for kind, n, balls, tree, admm in ALMAADEED:
        problem = bench.generate("balls", n, 1, "--class", kind, "--balls", balls)
        run = bench.ours("solve", problem, "--time-limit", bench.time_limit, repeats=1)
        result = f"gap {run['gap']:.1e}" if run["status"] == "feasible" and run["gap"] else run["status"]
        row([kind, n, balls, str(tree), str(admm), run["solve_seconds"], run["nodes"], result])


def beck_pan(bench: Bench) -> None:
    limits("no time limit", "one run", ALL_THREADS)
    heading("dimension", "sensors", "their nodes", "their time, s", "ours, whole command, s")
    for n, sensors, nodes, seconds in BECK_PAN:
        table, start = bench.generate("sensors", n, 1, "--sensors", sensors).parent / "sensors.csv", time.perf_counter()
        bench.ours("locate", table, key="objective", repeats=1)
        row([n, sensors, nodes, str(seconds), time.perf_counter() - start])
