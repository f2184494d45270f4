"""The faults and the warnings, from the alarm table and its words, for a pack of NMC cells with the default limits."""

from bmsd.alarms import HELP, UNITS, duration_text
from bmsd.config.pack import Pack
from bmsd.config.root import Poll
from bmsd.core.safety.faults import OTHER_WARNINGS, fault_table
from bmsd.core.safety.rules import FIRST_SAMPLE, Rule, reaction_s
from bmsd.core.types import BOTH
from docs.tables.markdown import table

PACK = Pack.model_validate({"chemistry": "nmc", "cells": 4, "capacity_ah": 100})
POLL = Poll()
RULES = [*fault_table(PACK, POLL), *OTHER_WARNINGS.values()]


def self_clearing() -> str:
    rules = [rule for rule in RULES if rule.blocks and not rule.latch_after]
    rows = [[_name(rule), _when(rule), _blocks(rule), _within(rule), _clears(rule), _remedy(rule)] for rule in rules]
    return table(["Fault", "When", "Blocks", "Within", "Clears after", "What to do"], rows)


def latching() -> str:
    rules = [rule for rule in RULES if rule.blocks and rule.latch_after]
    rows = [[_name(rule), _when(rule), _blocks(rule), _within(rule), _remedy(rule)] for rule in rules]
    return table(["Fault", "When", "Blocks", "Within", "What to do"], rows)


def warnings() -> str:
    rows = [[_name(rule), _when(rule), _remedy(rule)] for rule in RULES if not rule.blocks]
    return table(["Warning", "When", "What to do"], rows)


def _name(rule: Rule) -> str:
    return f"`{rule.name}`"


def _level(rule: Rule, value: float) -> str:
    return f"{value:g} {UNITS[rule.source].symbol}"


def _when(rule: Rule) -> str:
    words = HELP[rule.name]
    sentences = [words.when.format(trip=rule.threshold and _level(rule, rule.threshold.trip))]
    if rule.latch_after > 1:
        sentences.append(f"It latches after {rule.latch_after} failures in a row.")
    if words.effect:
        sentences.append(words.effect)
    return " ".join(sentences)


def _blocks(rule: Rule) -> str:
    return "both" if rule.blocks == BOTH else min(rule.blocks)


def _within(rule: Rule) -> str:
    return "when found" if rule.delay_s == FIRST_SAMPLE else f"{reaction_s(rule, POLL.period_s):.1f} s"


def _clears(rule: Rule) -> str:
    delay = duration_text(max(rule.release_delay_s, PACK.delays.release_s))
    if not rule.threshold or "{trip}" not in HELP[rule.name].when:
        return delay
    return f"{delay} {'below' if rule.threshold.sign > 0 else 'above'} {_level(rule, rule.threshold.release)}"


def _remedy(rule: Rule) -> str:
    words = HELP[rule.name]
    return f"{words.remedy} Run `{words.command}`." if words.command else words.remedy
