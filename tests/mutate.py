"""Makes random wrong edits to the numerical code, and counts how many the tests catch.

    python tests/mutate.py [--mutants 200] [--seed 0] [--against REVISION]

The edits are Cosmic Ray's. One counts only if `workload` still runs with it and a figure then moves, by more
than 0.1% and by more than other seeds move it. Each runs in a forked process on its own copy of the package,
against the tests that reach its line. The edits in `wrong_edits` are tried first.
"""

import argparse
import ast
import os
import pickle
import random
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context
from pathlib import Path

for variable in ("SURVLGD_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[variable] = "1"  # a fork keeps no threads, and each mutant has one core
os.environ.pop("SURVLGD_DATA", None)

import coverage  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402
from cosmic_ray.ast import ast_nodes, get_ast  # noqa: E402
from cosmic_ray.mutating import mutate_code  # noqa: E402
from cosmic_ray.plugins import get_operator  # noqa: E402
from wrong_edits import WRONG_EDITS  # noqa: E402

PROJECT = Path(__file__).parents[1]
TARGETS = ("numerics/*", "models/*", "forecasting/*", "pricing/*", "regulatory/*", "portfolio/tape_*")
# Slips that a person might make. Most of the others, such as + to <<, only crash.
OPERATORS = (
    *(f"ReplaceBinaryOperator_{pair}" for pair in ("Add_Sub", "Sub_Add", "Mul_Div", "Div_Mul", "Pow_Mul")),
    *(f"ReplaceBinaryOperator_{pair}" for pair in ("BitAnd_BitOr", "BitOr_BitAnd")),
    *(
        f"ReplaceComparisonOperator_{pair}"
        for pair in ("Lt_LtE", "LtE_Lt", "Gt_GtE", "GtE_Gt", "Lt_Gt", "Gt_Lt")
    ),
    *(f"ReplaceComparisonOperator_{pair}" for pair in ("Eq_NotEq", "NotEq_Eq")),
    *(f"ReplaceUnaryOperator_Delete_{name}" for name in ("USub", "Invert", "Not")),
    *("ReplaceTrueWithFalse", "ReplaceFalseWithTrue", "ReplaceAndWithOr", "ReplaceOrWithAnd"),
    *("AddNot", "NumberReplacer"),
)
# These are slow, and check text and files rather than figures.
NOT_RUN = ("io", "report", "spark", "test_docs.py", "test_docstrings.py", "test_fuzzing.py")
HEAVY_IMPORTS = ("pandas", "scipy.stats", "sklearn.linear_model", "statsmodels.api", "formulaic", "lightgbm")
LEAST_CHANGE = 1e-3


@dataclass(frozen=True)
class Mutant:
    file: str
    line: int
    code: str

    def __str__(self):
        original = (WORKLOAD[0].root / self.file).read_text()
        before, after = (code.splitlines()[self.line - 1].strip() for code in (original, self.code))
        return f"{self.file}:{self.line}\n    - {before}\n    + {after}"


def in_child(function, package, seconds):
    """What `function` returns with survlgd imported from `package`; or None if it fails or takes too long."""
    reading, writing = os.pipe()
    if os.fork() == 0:
        try:
            resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
            resource.setrlimit(resource.RLIMIT_DATA, (8 << 30, 8 << 30))
            for stream in (1, 2):
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
            sys.path.insert(0, str(package))
            os.environ["PYTHONPATH"] = str(package)
            with os.fdopen(writing, "wb") as pipe:
                pickle.dump(function(), pipe)
        finally:
            os._exit(0)
    os.close(writing)
    with os.fdopen(reading, "rb") as pipe:
        answer = pipe.read()
    os.wait()
    return pickle.loads(answer) if answer else None


class Reach:
    """Which tests, or jobs of the workload, run each line, and how long each takes."""

    def __init__(self, package):
        self.root = package / "survlgd"
        self.seconds = Counter()
        self.lines = {}

    def start(self):
        self.coverage = coverage.Coverage(data_file=None, include=[f"{self.root}/{name}" for name in TARGETS])
        self.coverage.start()

    def stop(self):
        self.coverage.stop()
        data = self.coverage.get_data()
        for path in data.measured_files():
            self.lines[str(Path(path).relative_to(self.root))] = data.contexts_by_lineno(path)
        del self.coverage
        return self

    def of(self, file, line):
        """Those that run the statement at this line. For a constant, all that run any of its file."""
        spans = [
            range(node.lineno, node.end_lineno + 1)
            for node in ast.walk(ast.parse((self.root / file).read_text()))
            if isinstance(node, ast.stmt) and node.lineno <= line <= node.end_lineno
        ]
        lines = self.lines.get(file, {})
        names = {name for number in min(spans, key=len, default=[line]) for name in lines.get(number, ())}
        if "" in names:
            names = {name for each in lines.values() for name in each}
        return names - {""}


def figures_of(job, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tables = job(seed)
    return {
        (name, column): values.to_numpy(float, na_value=np.nan)
        for name, table in tables.items()
        for column, values in table.select_dtypes(["number", "bool"]).items()
    }


def survey_workload(package):
    """Each job's reach, its figures, and how far each may move unnoticed."""
    reach = Reach(package)
    reach.start()
    from workload import JOBS

    figures = {}
    for name, job in JOBS.items():
        reach.coverage.switch_context(name)
        start = time.process_time()
        figures[name] = figures_of(job, 0)
        reach.seconds[name] = time.process_time() - start
    reach.stop()
    allowed = {}
    for name, job in JOBS.items():
        others = [figures_of(job, seed) for seed in (1, 2, 3)]
        for key, values in figures[name].items():
            alike = [other[key] for other in others if np.shape(other.get(key)) == values.shape]
            by_seed = max((largest(other, values) for other in alike), default=np.inf)
            allowed[name, key] = max(LEAST_CHANGE * largest(values, 0), 2 * by_seed, 1e-9)
    return reach, figures, allowed


def largest(one, other):
    """The largest difference between the finite figures."""
    with np.errstate(invalid="ignore"):
        gaps = np.abs(one - other)
    return gaps[np.isfinite(gaps)].max(initial=0)


def moves_a_figure(names, figures, allowed):
    from workload import JOBS

    for name in names:
        found = figures_of(JOBS[name], 0)
        for key, values in figures[name].items():
            if np.shape(found.get(key)) != values.shape:
                return True
            if not np.allclose(found[key], values, rtol=0, atol=allowed[name, key], equal_nan=True):
                return True
    return False


class Survey:
    """A pytest plugin. What a fixture runs counts for its whole file, since the later tests share it."""

    def __init__(self, reach):
        self.reach = reach
        self.failed = set()

    def pytest_runtest_setup(self, item):
        self.reach.coverage.switch_context(item.nodeid.partition("::")[0])

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_call(self, item):
        self.reach.coverage.switch_context(item.nodeid)

    def pytest_runtest_logreport(self, report):
        self.reach.seconds[report.nodeid] += report.duration
        if report.failed or hasattr(report, "wasxfail"):
            self.failed.add(report.nodeid)


class Only:
    """A pytest plugin that keeps the chosen tests."""

    def __init__(self, chosen):
        self.chosen = chosen

    def pytest_collection_modifyitems(self, items):
        items[:] = [item for item in items if item.nodeid in self.chosen]


def run_pytest(root, arguments, plugin):
    os.chdir(root)
    for name in ("books", "trials", "workload"):
        sys.modules.pop(name, None)
    with tempfile.TemporaryDirectory() as scratch:
        return pytest.main(
            ["-q", "--tb=no", "-p", "no:cacheprovider", f"--basetemp={scratch}", *arguments], [plugin]
        )


def survey_tests(root, package):
    """The reach of the tests that pass."""
    survey = Survey(Reach(package))
    survey.reach.start()
    run_pytest(root, [f"--ignore=tests/{name}" for name in NOT_RUN], survey)
    for name in survey.failed:
        del survey.reach.seconds[name]
    return survey.reach.stop()


def is_caught(mutant, package, root, reach):
    names = reach.of(mutant.file, mutant.line)
    chosen = {test for test in reach.seconds if test in names or test.partition("::")[0] in names}
    cost = defaultdict(float)
    for test in chosen:
        cost[test.partition("::")[0]] += reach.seconds[test]
    files = sorted(cost, key=lambda file: ("by_hand" not in file, cost[file]))

    def fails():
        return any(run_pytest(root, ["-x", file], Only(chosen)) != pytest.ExitCode.OK for file in files)

    # A mutant that hangs or crashes the tests is caught too.
    return in_child(fails, package, 60 + 4 * int(sum(cost.values()))) is not False


def judge(mutant, must_change=True):
    """For each set of tests, whether it catches the mutant. Or else "crashes" or "no change"."""
    reach, figures, allowed = WORKLOAD
    jobs = sorted(reach.of(mutant.file, mutant.line), key=reach.seconds.get)
    if must_change and not jobs:
        return "no change"
    with tempfile.TemporaryDirectory() as scratch:
        package = Path(scratch)
        shutil.copytree(reach.root, package / "survlgd")
        (package / "survlgd" / mutant.file).write_text(mutant.code)
        if must_change:
            changes = in_child(partial(moves_a_figure, jobs, figures, allowed), package, 60)
            if not changes:
                return "crashes" if changes is None else "no change"
        return {name: is_caught(mutant, package, *suite) for name, suite in SUITES.items()}


def random_mutants(source, seed):
    operators = {name: get_operator(f"core/{name}")() for name in OPERATORS}
    places = []
    for path in sorted(path for name in TARGETS for path in source.glob(f"{name}.py")):
        nodes = list(ast_nodes(get_ast(path.read_text())))
        for name, operator in operators.items():
            lines = [start[0] for node in nodes for start, _ in operator.mutation_positions(node)]
            places += [(path, name, occurrence, line) for occurrence, line in enumerate(lines)]
    random.Random(seed).shuffle(places)
    return [(str(path.relative_to(source)), *place) for path, *place in places]


def judge_place(place):
    file, operator, occurrence, line = place
    source = (WORKLOAD[0].root / file).read_text()
    mutant = Mutant(file, line, mutate_code(source, get_operator(f"core/{operator}")(), occurrence))
    return mutant, judge(mutant)


def judge_edit(edit):
    file, old, new = edit
    source = (WORKLOAD[0].root / file).read_text()
    return judge(Mutant(file, source[: source.index(old)].count("\n") + 1, source.replace(old, new)), False)


def copy_project(folder, revision=None):
    """So that the run does not see later edits."""
    folder.mkdir()
    if revision:
        archive = subprocess.run(["git", "archive", revision], cwd=PROJECT, check=True, capture_output=True)
        subprocess.run(["tar", "-x", "--exclude=survlgd"], cwd=folder, input=archive.stdout, check=True)
    else:
        for name in ("survlgd", "tests", "docs"):
            shutil.copytree(PROJECT / name, folder / name)
        shutil.copy(PROJECT / "pyproject.toml", folder)
    return folder


def main(given, scratch):
    global WORKLOAD, SUITES  # the forked workers inherit them
    for name in HEAVY_IMPORTS:
        __import__(name)
    package = copy_project(scratch / "now")
    sys.path[0] = str(package / "tests")
    WORKLOAD = in_child(partial(survey_workload, package), package, 600)
    roots = {"now": package}
    if given.against:
        roots[given.against] = copy_project(scratch / "before", given.against)
    with get_context("fork").Pool(given.jobs) as pool:
        surveys = [(partial(survey_tests, root, package), package, 3600) for root in roots.values()]
        reaches = pool.starmap(in_child, surveys)
    SUITES = dict(zip(roots, zip(roots.values(), reaches, strict=True), strict=True))
    for name, (_, reach) in SUITES.items():
        print(f"The tests of {name}: {len(reach.seconds):,} pass.", flush=True)
    file, old, _ = WRONG_EDITS["a repeated default's shift in months ignored"]
    assert not any(judge_edit((file, old, old)).values()), "The tests fail without any edit."
    counts = Counter()
    with get_context("fork").Pool(given.jobs) as pool:
        for name, caught in zip(WRONG_EDITS, pool.imap(judge_edit, WRONG_EDITS.values()), strict=True):
            print(f"Caught, {name}: {caught}", flush=True)
            counts["wrong edits missed"] += not caught["now"]
        for mutant, verdict in pool.imap(judge_place, random_mutants(package / "survlgd", given.seed)):
            if isinstance(verdict, str):
                counts[verdict] += 1
                continue
            counts.update(["change a result", *(f"caught by {name}" for name in verdict if verdict[name])])
            if not verdict["now"]:
                print(f"Missed, after {dict(counts)}: {mutant}", flush=True)
            if counts["change a result"] == given.mutants:
                break
    print(dict(counts))
    return counts["wrong edits missed"] == 0 and counts["caught by now"] >= 0.9 * given.mutants


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mutants", type=int, default=200, help="that change a result")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, help="by default, one for each core")
    parser.add_argument("--against", metavar="REVISION", help="also try that revision's tests on each mutant")
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(0 if main(parser.parse_args(), Path(folder)) else 1)
