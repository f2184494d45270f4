"""The form of each stored value, and the records that are read from those that pass validation."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, TypeAdapter, ValidationError

from bmsd.core.control.overrides import MAX_DURATION_S
from bmsd.core.estimation.schema import StoredCellHealth, StoredEstimate
from bmsd.core.types import Cause
from bmsd.store.latch_file import LatchFileReader
from bmsd.store.writer import LOSS, State, Store

ABSENT = ("", "absent_packs")
RESTRICTIONS = ("latches", "holds", "evidence")  # These keys can keep a pack off.
PACK_KEYS = ("nodes", *RESTRICTIONS, "estimate", "cell_health")


@dataclass
class Record:
    """All that is stored about one pack."""

    name: str
    nodes: list[str] = field(default_factory=list)  # 0.1.1 did not store them.
    latches: list[dict[str, Any]] = field(default_factory=list)
    holds: list[dict[str, Any]] = field(default_factory=list)
    evidence: dict[str, list[int]] = field(default_factory=dict)
    estimate: dict[str, Any] | None = None
    cell_health: dict[str, Any] | None = None

    @property
    def is_restricted(self) -> bool:
        return bool(self.latches or self.holds or self.evidence)

    def absorb(self, newer: "Record") -> None:
        """Whatever either copy restricts stays restricted."""
        self.nodes = newer.nodes or self.nodes
        self.latches = list({latch["name"]: latch for latch in self.latches + newer.latches}.values())
        self.holds = list({hold["name"]: hold for hold in self.holds + newer.holds}.values())
        self.evidence = joined_evidence(self.evidence, newer.evidence)
        self.estimate = newer.estimate or self.estimate
        self.cell_health = newer.cell_health or self.cell_health


class _Hold(BaseModel):
    """An operator's hold, as `ManualOverrides.listing` gives it."""

    name: Literal["hold-charge", "hold-discharge"]
    left_s: Annotated[float, Field(ge=0, le=MAX_DURATION_S)]


class _Record(BaseModel, extra="forbid"):
    """A whole `Record`, as the latch file and the list of absent packs hold it."""

    name: str
    nodes: list[str]
    latches: list[Cause]
    holds: list[_Hold]
    evidence: dict[str, list[int]] = {}
    estimate: StoredEstimate | None = None
    cell_health: StoredCellHealth | None = None


_RECORDS = TypeAdapter(list[_Record])
_FORMS: dict[str, TypeAdapter[Any]] = {
    **{key: TypeAdapter(_Record.__annotations__[key]) for key in PACK_KEYS},
    ABSENT[1]: _RECORDS,
    LOSS[1]: TypeAdapter(str),
}


def joined_evidence(one: dict[str, list[int]], other: dict[str, list[int]]) -> dict[str, list[int]]:
    return {kind: sorted({*one.get(kind, ()), *other.get(kind, ())}) for kind in one | other}


def lost_latch(why: str) -> Cause:
    text = f"a latch or a hold may have been lost: {why}. Inspect the pack, then run bmsd reset"
    return Cause("stored_state_lost", "stored state", None, None, text)


def merged(records: list[Record]) -> list[Record]:
    """One record for each pack, from copies that are given oldest first."""
    result: list[Record] = []
    for record in records:
        same = [each for each in result if each.name == record.name and each.nodes in ([], record.nodes)]
        if same:
            same[-1].absorb(record)
        else:
            result.append(record)
    return result


def latch_file_records(store: Store) -> list[Record]:
    return filed_records(store.latch_file)


def filed_records(latch_file: LatchFileReader) -> list[Record]:
    if mistake := _mistake(_RECORDS, latch_file.content):
        latch_file.reject(f"is not valid ({mistake})")
    return [Record(**record) for record in latch_file.content or []]


def database_records(store: Store, state: State) -> tuple[list[Record], list[str]]:
    return valid_records(state, store.latch_file, store.set_value_aside)


def valid_records(
    state: State, latch_file: LatchFileReader, set_aside: Callable[[str, str, Any, str], None]
) -> tuple[list[Record], list[str]]:
    """The valid records, oldest first, and the names of any invalid values that may have kept a pack off."""
    absent: list[Record] = []
    present: dict[str, Record] = {}
    lost = []
    for (pack, key), value in state.items():
        if key not in _FORMS or value is None:
            continue
        if mistake := _mistake(_FORMS[key], value):
            name = f'the stored "{key}" of pack {pack}' if pack else f'the stored "{key}"'
            set_aside(pack, key, value, f"{name} is not valid ({mistake})")
            if _may_have_restricted(latch_file, key, value):
                lost.append(f"{name} is not valid")
        elif (pack, key) == ABSENT:
            absent = [Record(**record) for record in value]
        elif pack and key in PACK_KEYS and value:
            setattr(present.setdefault(pack, Record(pack)), key, value)
    return absent + list(present.values()), lost


def _may_have_restricted(latch_file: LatchFileReader, key: str, value: Any) -> bool:
    if latch_file.content is not None:
        return False  # The other copy is whole.
    if latch_file.was_clear:
        # That is believed, unless the value is too long to be a damaged "[]" or "null".
        text = value.get("unreadable", value) if isinstance(value, dict) else value
        return key in RESTRICTIONS and len(str(text)) > len("null")
    return key in (*RESTRICTIONS, ABSENT[1])


def _mistake(form: TypeAdapter[Any], value: Any) -> str | None:
    if value is None:
        return None
    try:
        form.validate_json(json.dumps(value), strict=True)
    except ValidationError as error:
        first = error.errors()[0]
        return f"{'.'.join(map(str, first['loc'])) or 'its value'}: {first['msg']}"[:200]
    return None
