"""Runs the campaign, or one part of it. Exits with 1 if anything fails."""

import argparse
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from bmsd.daemon.log import log_to
from tests.campaign import (
    banks,
    bought,
    empty,
    equipment,
    healthy,
    in_virtual_time,
    leaf,
    skew,
    slow,
    sudden,
    vehicle,
    winter,
    year,
)

RUNS = {
    "sudden": (sudden.run, 8500),
    "slow": (slow.run, 1000),
    "equipment": (equipment.run, 500),
    "bought": (bought.run, 500),
    "banks": (banks.run, 200),
    "empty": (empty.run, 300),
    "skew": (skew.run, 200),
    "leaf": (leaf.run, 100),
    "vehicle": (vehicle.run, 50),
}
USUAL_PARTS = [*year.CELLS, "winter", "leaf-day", *RUNS]
MOST_SHOWN = 20


def one_run(part, seed):
    began_s = time.process_time()
    try:
        return in_virtual_time(RUNS[part][0], seed), time.process_time() - began_s
    except Exception as error:
        error.add_note(f"in: {part} --seed {seed} --runs 1")
        raise


def summary(verdicts, cpu_s):
    trips = Counter(name for verdict in verdicts for name in verdict.trips)
    unseen = Counter(name for verdict in verdicts for name in verdict.unseen_harm)
    return [
        f"  harmed: {sum(bool(verdict.harm) for verdict in verdicts)}",
        f"  past a limit where the fitted sensors cannot show it: {dict(unseen) or 0}",
        f"  minutes of nuisance trips of the load: {sum(verdict.dark_s for verdict in verdicts) / 60:.1f}",
        f"  minutes of nuisance trips of the charge: {sum(verdict.uncharged_s for verdict in verdicts) / 60:.1f}",
        f"  unearned: {sum(len(verdict.unearned) for verdict in verdicts)}",
        f"  trips: {dict(trips.most_common())}",
        f"  CPU: {cpu_s:.0f} s",
    ]


def report_runs(part, seeds, results):
    verdicts, times_s = zip(*results, strict=True)
    failed = [f"  FAILED seed {seed}: {each}" for seed, each in zip(seeds, verdicts, strict=True) if each.has_failed]
    title = f"{part}: {len(verdicts)} runs, {len(failed)} failed"
    return bool(failed), [title, *summary(verdicts, sum(times_s)), *failed[:MOST_SHOWN]]


def report_year(chemistry, args):
    began_s, is_mean = time.process_time(), not args.instant_current
    house = year.run(chemistry, args.seed, args.first_day, args.days, args.longest_step, current_is_mean=is_mean)
    verdict, cycles = house.verdict, house.charged_ah / house.plant.pack.capacity_ah
    title = f"{chemistry}: {args.days:g} days, {house.polls} polls, {cycles:.0f} full cycles"
    failed = [f"  FAILED {what}" for what in [*verdict.harm, *sorted(verdict.unearned)[:MOST_SHOWN]]]
    return verdict.has_failed, [title, *summary([verdict], time.process_time() - began_s), *failed]


def report_day(_part, _args):
    trips, turns = in_virtual_time(healthy.healthy_cycling, 24)
    return bool(trips), [f"a healthy day: {turns} half cycles, trips: {trips or 'none'}"]


def report_week(_part, _args):
    trips, openings, days = in_virtual_time(healthy.solar_days, 7)
    is_calm = not (trips or openings) and days[-1][0] < days[0][0] and max(turns for _, turns in days) <= 4
    return not is_calm, [f"a solar week: trips {trips}, openings {openings}, daily spread in points and swings {days}"]


def report_leaf_day(_part, _args):
    began_s = time.process_time()
    verdict, (low_v, high_v) = in_virtual_time(leaf.day, 24)
    failed = [f"  FAILED {what}" for what in [*verdict.harm, *verdict.unearned]]
    title = f"a Leaf's day: cells from {low_v:.3f} to {high_v:.3f} V"
    return verdict.has_failed, [title, *summary([verdict], time.process_time() - began_s), *failed]


def report_winter(_part, _args):
    log_to(lambda line: None, for_people=False)
    week = in_virtual_time(winter.run)
    failed = [f"  FAILED {what}" for what in winter.failures(week)]
    return bool(failed), [f"a winter week: {week}", f"  errors of the energy, in %: {week.errors_pct}", *failed]


LONG_PARTS = dict.fromkeys(year.CELLS, report_year) | {
    "winter": report_winter,
    "leaf-day": report_leaf_day,
    "day": report_day,
    "week": report_week,
}


def arguments():
    parser = argparse.ArgumentParser(prog="python -m tests.campaign", description=__doc__)
    names = [*RUNS, *LONG_PARTS]
    parser.add_argument("parts", nargs="*", default=USUAL_PARTS, help=f"of {', '.join(names)}")
    parser.add_argument("--seed", type=int, default=0, help="of the first run, or of the year")
    parser.add_argument("--runs", type=int, help="of each part")
    parser.add_argument("--first-day", type=float, default=0, help="of the year; 0 is 1 January")
    parser.add_argument("--days", type=float, default=365)
    parser.add_argument("--longest-step", type=float, default=year.LONGEST_STEP_S, help="in s; 2 skips no poll")
    parser.add_argument("--instant-current", action="store_true", help="in the year, ripple reaches its reading")
    parser.add_argument("--jobs", type=int, help="processes; one for each core unless given")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(names):
        parser.error(f"no part is called {', '.join(unknown)}; use {', '.join(names)}")
    return args


def reports(pool, args):
    long_parts = [pool.submit(LONG_PARTS[part], part, args) for part in args.parts if part in LONG_PARTS]
    for part in filter(RUNS.__contains__, args.parts):
        seeds = range(args.seed, args.seed + (args.runs or RUNS[part][1]))
        yield report_runs(part, seeds, pool.map(one_run, [part] * len(seeds), seeds, chunksize=10))
    for future in long_parts:
        yield future.result()


def main():
    args, has_any_failed = arguments(), False
    with ProcessPoolExecutor(args.jobs) as pool:
        for has_failed, lines in reports(pool, args):
            print(*lines, sep="\n", flush=True)
            has_any_failed |= has_failed
    return has_any_failed


if __name__ == "__main__":
    sys.exit(main())
