"""Write a commented config for an installation. It passes `bmsd check`.

On a terminal it asks for what the flags leave out, unless they give the chemistry,
the cells and the capacity. Elsewhere it never asks, and takes the usual answers."""

import argparse
import contextlib
import sys
import tempfile
import textwrap
from dataclasses import replace
from pathlib import Path
from typing import Any

from bmsd.cli.check import LOW_VOLTAGE_INVERTER_MAX_V
from bmsd.cli.checked_plan import checked_plan
from bmsd.cli.questions import QUESTIONS, Question, yes_or_no
from bmsd.commission.installation import Installation, check_answers, usual_answer, why_not_asked
from bmsd.commission.starter import starter_config
from bmsd.config.load import parse
from bmsd.config.makes import HIGH_VOLTAGE_SUFFIX, MAKES, makes_for
from bmsd.config.root import Config, Poll
from bmsd.devices.plan import BusPlan
from bmsd.errors import UserError

EXAMPLE = """bmsd init --output bmsd.toml
  bmsd init --chemistry lfp --cells 16 --capacity-ah 280 --device jk --inverter deye"""
ESSENTIALS = ("chemistry", "cells", "capacity_ah")
REFUSED = "these answers make a config that bmsd check refuses"

Answers = dict[str, Any]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    for each in QUESTIONS:
        if each.read is yes_or_no:
            parser.add_argument(each.flag, action="store_true", default=None, help=each.text)
        else:
            parser.add_argument(each.flag, type=each.read, choices=each.choices, metavar=each.metavar, help=each.text)
    parser.add_argument("--output", type=Path, metavar="FILE", help="a new file (default: standard output)")


def run(args: argparse.Namespace) -> None:
    flags = {each.name: value for each in QUESTIONS if (value := getattr(args, each.name)) is not None}
    if all(name in flags for name in ESSENTIALS) or not _is_on_terminal():
        text = _checked_text(_answers(flags))
    elif args.output and args.output.exists():
        raise _not_written(args.output, "File exists")
    else:
        text = _interview(flags)
    if not args.output:
        print(text, end="")
        return
    try:
        args.output.parent.mkdir(parents=True, exist_ok=True)
        with args.output.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise _not_written(args.output, error.strerror) from None
    print(f"wrote {args.output}; compare it with your cell's datasheet, then: bmsd check --config {args.output}")


def _not_written(path: Path, why: str | None) -> UserError:
    return UserError(f"{path}: {why}, so nothing was written; choose another --output")


def _is_on_terminal() -> bool:
    """The questions go to standard error, so that the config can be redirected."""
    return all(stream and stream.isatty() for stream in (sys.stdin, sys.stderr))


def _answers(flags: Answers) -> Answers:
    answers: Answers = {}
    missing = []
    for each in QUESTIONS:
        if why := why_not_asked(each.name, answers):
            if each.name in flags:
                raise UserError(f"{each.flag}: {why}; leave it out")
        elif (value := flags.get(each.name, usual_answer(each.name, answers))) is None:
            missing.append(f"give {each.flag}: {_wording(each)}")
        else:
            answers[each.name] = value
    if missing:
        raise UserError("\n".join([*missing, "or run bmsd init on a terminal with no flags, and it asks"]))
    return answers


def _interview(flags: Answers) -> str:
    _say("Enter takes the answer in brackets.")
    chosen = dict(flags)
    while True:
        answers: Answers = {}
        for each in QUESTIONS:
            if why_not_asked(each.name, answers):
                continue
            usual = usual_answer(each.name, answers)
            offered = chosen.get(each.name, usual)
            answers[each.name] = _ask(each, offered) if each.is_asked and each.name not in flags else offered
            # An answer that was only the usual one goes on following the answers before it.
            chosen.pop(each.name, None)
            if answers[each.name] != usual:
                chosen[each.name] = answers[each.name]
        try:
            return _checked_text(answers)
        except UserError as error:
            _say(f"{error}. Here are the questions again, with your answers.")
            flags = {}


def _ask(question: Question, usual: Any) -> Any:
    shown = {True: "yes", False: "no"}[usual] if isinstance(usual, bool) else usual
    wording = _wording(question)
    _say(wording[0].upper() + wording[1:])
    while True:
        print(question.flag[2:] + ("" if usual is None else f" [{shown}]"), end=": ", file=sys.stderr, flush=True)
        if not (line := sys.stdin.buffer.readline()):
            print(file=sys.stderr)
            raise UserError("the questions were not all answered; nothing was written")
        text = line.decode(errors="replace").strip()
        try:
            return usual if not text and usual is not None else question.answer(text)
        except argparse.ArgumentTypeError as error:
            print(error, file=sys.stderr)


def _wording(question: Question) -> str:
    return f"{question.text}: {', '.join(question.choices)}" if question.choices else question.text


def _say(text: str) -> None:
    print(f"\n{textwrap.fill(text, 80, break_on_hyphens=False)}", file=sys.stderr)


def _checked_text(answers: Answers) -> str:
    site = Installation(**{each.name: answers.get(each.name) for each in QUESTIONS})  # type: ignore[arg-type]
    check_answers(site)
    if site.inverter in MAKES:
        _check_voltage(site.inverter, _drafted(replace(site, inverter="none"), ids_clash=False))
    try:
        return _fitted_text(site, ids_clash=False)
    except UserError as error:
        # Only the plan knows whether IDs clash. If another bus does not help, the first error is the true one.
        with contextlib.suppress(UserError):
            return _fitted_text(site, ids_clash=True)
        raise error from None


def _drafted(site: Installation, ids_clash: bool) -> Config:
    return parse(Config, starter_config(site, Poll().period_ms, ids_clash), REFUSED)


def _fitted_text(site: Installation, ids_clash: bool) -> str:
    """It has a period that the bus can carry, and has been through the checks of `bmsd check`."""
    period_ms = max(Poll().period_ms, BusPlan(_drafted(site, ids_clash)).shortest_period_ms)
    text = starter_config(site, period_ms, ids_clash)
    with tempfile.NamedTemporaryFile("w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        try:
            checked_plan(Path(file.name))
        except UserError as error:
            raise UserError(str(error).replace(file.name, REFUSED)) from None
    return text


def _check_voltage(name: str, config: Config) -> None:
    """`bmsd check` only warns of this, since a config may know better than a make's name."""
    pack = next(iter(config.packs.values()))
    full_v = round(pack.cells * pack.target_v, 2)
    needed = "high voltage" if full_v > LOW_VOLTAGE_INVERTER_MAX_V else "48 V"
    if MAKES[name].serves in (needed, "vehicle"):
        return
    twin = name + HIGH_VOLTAGE_SUFFIX if needed == "high voltage" else name.removesuffix(HIGH_VOLTAGE_SUFFIX)
    remedy = f"if yours is a model for {needed}, use {twin}" if twin in MAKES else f"use one of {makes_for(needed)}"
    problem = f"{name} is for {MAKES[name].serves}, but {pack.cells} {pack.chemistry} cells charge to {full_v:g} V"
    raise UserError(f"--inverter: {problem}. Check --cells, which counts those in series; or, {remedy}")
