"""Mutation testing of the safety core: `make mutants`, `make mutants ONLY="monitor gate"`, or `make mutants-changed`.

mutmut makes the mutants. Each must fail a test, or be listed in mutants.toml with the reason why it changes nothing.
`mutmut run` starts pytest afresh for every mutant, which takes far longer than the tests do, and it judges by the wall
clock. So the tests are collected once here, and each mutant is tried in a fork.

Each module that passes is noted in mutants-passed.json, with a hash of its source, its entries in mutants.toml, the
test files that killed its mutants, and the helpers beside them. A module has changed when that hash no longer fits.
The hash leaves out the code that a module calls or is called by, so only a run of all modules proves the whole.
"""

import argparse
import contextlib
import gc
import hashlib
import io
import json
import multiprocessing
import os
import shutil
import signal
import sys
import tomllib
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from types import FunctionType
from typing import NamedTuple

import pytest
from _pytest.runner import runtestprotocol
from mutmut import __main__ as mutmut
from mutmut.configuration import config
from mutmut.mutation.diff_apply import get_diff_for_mutant
from mutmut.mutation.trampoline import set_mutant_under_test
from mutmut.mutation.trampoline_templates import mangle_function_name
from mutmut.state import state
from mutmut.utils.file_utils import change_cwd
from mutmut.utils.format_utils import mangled_name_from_mutant_name, orig_function_and_class_names_from_key

LIST = Path(__file__).resolve().with_suffix(".toml")
RECORD = LIST.with_name("mutants-passed.json")
SOURCE = Path("bmsd/core/safety")
TESTS = Path("tests/core/safety")
CORES = len(os.sched_getaffinity(0))
ENDLESS_CPU_S = 60  # for one test. Processor time, so that a busy host changes no verdict
SURVIVED = -1

tests_by_function = defaultdict(list)  # the quickest first; the forks inherit it
trampolines = defaultdict(list)  # (owner, name, trampoline), by function


class Change(NamedTuple):
    """A mutant, in terms that outlast edits elsewhere."""

    module: str
    function: str
    old: str
    new: str

    def __str__(self):
        return f"{self.module}.py, {self.function}\n  - {self.old}\n  + {self.new}"


def make_mutants(paths):
    """Returns the source file of each mutant, by its name."""
    shutil.rmtree(config().mutants_dir, ignore_errors=True)
    config().mutants_dir.mkdir(parents=True)
    config().only_mutate = [str(path) for path in paths]
    with contextlib.redirect_stdout(io.StringIO()):  # It names every file that it copies.
        mutmut.copy_src_dir()
        mutmut.copy_also_copy_files()
        mutmut.setup_source_paths()
        mutmut.create_mutants(CORES)
    mutants, _ = mutmut.collect_source_file_mutation_data(mutant_names=[])
    return {name: Path(source.path) for source, name, _ in mutants}


class Trial:
    """A pytest plugin. It notes which tests reach which function, and if they all pass it tries the mutants."""

    def __init__(self, mutants):
        self.mutants_by_function = defaultdict(list)
        for mutant in mutants:
            self.mutants_by_function[mangled_name_from_mutant_name(mutant)].append(mutant)
        self.duration_s = {}
        self.killers = {}  # the test file that killed each mutant, or None for a survivor
        self.unreached = []

    def pytest_runtest_setup(self):
        state()._stats.clear()
        set_mutant_under_test("stats")

    def pytest_runtest_makereport(self, item, call):
        if call.when == "call":
            self.duration_s[item] = call.duration
            for function in state()._stats:
                tests_by_function[function].append(item)

    @pytest.hookimpl(wrapper=True)
    def pytest_runtestloop(self, session):
        result = yield
        if not session.testsfailed:
            session.config.pluginmanager.unregister(self)
            self.try_all()
        return result

    def try_all(self):
        print(f"\nTrying the mutants of {len(self.mutants_by_function)} functions on {CORES} cores", flush=True)
        for function, mutants in self.mutants_by_function.items():
            tests_by_function[function].sort(key=self.duration_s.get)
            if not tests_by_function[function]:
                self.unreached += mutants
        remove_trampolines()
        gc.freeze()
        with ProcessPoolExecutor(CORES, multiprocessing.get_context("fork")) as pool:
            for killers in pool.map(killers_of, self.mutants_by_function.items()):
                self.killers |= killers


def remove_trampolines():
    """mutmut wraps each function in a slow trampoline, which only the function under test needs."""
    modules = [module for name, module in sys.modules.items() if name.startswith("bmsd.")]
    classes = {value for module in modules for value in vars(module).values() if isinstance(value, type)}
    for owner in [*modules, *classes]:
        for name, value in list(vars(owner).items()):
            if isinstance(value, FunctionType) and value.__code__.co_name == "_trampoline_wrapper":
                class_name, _, function = value.__qualname__.rpartition(".")
                mangled = mangle_function_name(name=function, class_name=class_name)
                trampolines[f"{value.__module__}.{mangled}"].append((owner, name, value))
                setattr(owner, name, value.__wrapped__)


def killers_of(function_and_mutants):
    function, mutants = function_and_mutants
    tests = tests_by_function[function]
    if not tests:
        return {}
    killers = dict.fromkeys(mutants)
    killer = multiprocessing.RawValue("i")
    for mutant in mutants:
        fork = multiprocessing.get_context("fork").Process(target=find_killer, args=(mutant, tests, killer))
        fork.start()
        fork.join()
        if fork.exitcode != 0:
            raise RuntimeError(f"no verdict on {mutant}: its process ended with {fork.exitcode}")
        if killer.value != SURVIVED:
            killers[mutant] = tests[killer.value].nodeid.partition("::")[0]
            tests.insert(0, tests.pop(killer.value))  # It is likely to kill the next one too.
    return killers


def find_killer(mutant, tests, killer):
    set_mutant_under_test(mutant)
    for owner, name, trampoline in trampolines[mangled_name_from_mutant_name(mutant)]:
        setattr(owner, name, trampoline)
    signal.signal(signal.SIGPROF, lambda *_: pytest.fail("it never ends"))
    killer.value = SURVIVED
    for index, (test, following) in enumerate(zip(tests, [*tests[1:], None], strict=True)):
        signal.setitimer(signal.ITIMER_PROF, ENDLESS_CPU_S)
        if any(report.failed for report in runtestprotocol(test, log=False, nextitem=following)):
            killer.value = index
            return


def change_of(mutant, path):
    lines = get_diff_for_mutant(mutant, path=path).splitlines()[2:]
    old = " ".join(line[1:].strip() for line in lines if line.startswith("-"))
    new = " ".join(line[1:].strip() for line in lines if line.startswith("+"))
    function, owner = orig_function_and_class_names_from_key(mutant)
    return Change(path.stem, f"{owner}.{function}" if owner else function, without_comment(old), without_comment(new))


def without_comment(line):
    return line.partition("  # ")[0]


def listed_changes(text):
    changes = []
    for entry in tomllib.loads(text).get("survivor", []):
        module, _, function = entry["in"].partition(".")
        if not entry.get("why", "").strip():
            sys.exit(f"{LIST.name}: an entry for {entry['in']} does not say why it changes nothing")
        changes += [Change(module, function, entry["old"], new) for new in entry["new"]]
    return changes


def complaints(survivors, unreached, listed):
    """An entry excuses one mutant, so a line that a function has twice is not excused for its twin."""
    unlisted = Counter(survivors) - Counter(listed)
    stale = Counter(listed) - Counter(survivors)
    functions = dict.fromkeys(f"{change.module}.py, {change.function}" for change in unreached)
    return [
        *(f"Survived: {change}" for change in unlisted.elements()),
        *(f"Listed, but killed or gone: {change}" for change in stale.elements()),
        *(f"No test reaches {function}" for function in functions),
    ]


def of_module(module, changes):
    return [change for change in changes if change.module == module]


def fingerprint(path, killers, listed, texts):
    """A hash of what a module's verdict rests on. `texts` holds each source and test file, by its path."""
    helpers = [name for name in texts if Path(name).is_relative_to(TESTS) and not Path(name).name.startswith("test_")]
    files = [texts.get(name) for name in (str(path), *killers, *helpers)]
    waivers = sorted(of_module(path.stem, listed))
    return hashlib.sha256(json.dumps([files, waivers]).encode()).hexdigest()[:16]


def try_mutants(paths):
    trial = Trial(paths)
    os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    arguments = config().pytest_add_cli_args + config().pytest_add_cli_args_test_selection
    with change_cwd(config().mutants_dir):
        if pytest.main(arguments, plugins=[trial]) != pytest.ExitCode.OK:
            sys.exit("no verdict: the tests must pass on the code as it is")
    return trial


def main():
    parser = argparse.ArgumentParser(description="Mutation testing of the safety core.")
    parser.add_argument("modules", nargs="*", help="the default is all")
    parser.add_argument("--changed", action="store_true", help=f"skip those that {RECORD.name} shows to be unchanged")
    args = parser.parse_args()

    # The files are read first, so that an edit during the run counts as a change.
    texts = {str(path): path.read_text() for folder in (SOURCE, TESTS) for path in sorted(folder.rglob("*.py"))}
    listed = listed_changes(LIST.read_text())
    sources = {path.stem: path for path in sorted(SOURCE.rglob("*.py"))}
    if len(sources) < len(list(SOURCE.rglob("*.py"))):
        sys.exit(f"two modules in {SOURCE} have one name, so {LIST.name} cannot tell them apart")
    if unknown := {*args.modules} - {*sources}:
        sys.exit(f"{SOURCE} has no module named {', '.join(sorted(unknown))}")
    if not args.modules and (unknown := {change.module for change in listed} - {*sources}):
        sys.exit(f"{LIST.name} lists modules that are gone: {', '.join(sorted(unknown))}")
    record = json.loads(RECORD.read_text()) if RECORD.exists() else {}
    record = {
        module: entry
        for module, entry in record.items()
        if module in sources and entry["hash"] == fingerprint(sources[module], entry["killed_by"], listed, texts)
    }
    modules = [module for module in args.modules or sources if not (args.changed and module in record)]
    if not modules:
        print("No safety module has changed since its mutants were last tried.")
        return

    print("Mutating", *modules, flush=True)
    paths = make_mutants(sources[module] for module in modules)
    trial = try_mutants(paths)
    survivors = [change_of(mutant, paths[mutant]) for mutant, killer in trial.killers.items() if not killer]
    unreached = [change_of(mutant, paths[mutant]) for mutant in trial.unreached]

    for module in modules:
        record.pop(module, None)
        if problems := complaints(*(of_module(module, changes) for changes in (survivors, unreached, listed))):
            print(*problems, sep="\n")
        else:
            killers = sorted({file for mutant, file in trial.killers.items() if file and paths[mutant].stem == module})
            record[module] = {"hash": fingerprint(sources[module], killers, listed, texts), "killed_by": killers}
    RECORD.write_text(json.dumps(record, indent=2, sort_keys=True) + "\n")
    waived = sum(change.module in modules for change in listed)
    print(f"{len(paths)} mutants: {len(survivors)} survived, {len(unreached)} not reached, {waived} listed")
    if any(module not in record for module in modules):
        sys.exit(f"Write a test for each survivor, or say in tests/{LIST.name} why it changes nothing.")


if __name__ == "__main__":
    main()
