"""What outlasts a restart: each pack's latches, holds, evidence and estimates. They follow its nodes, not its name."""

import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, replace
from typing import Any

from bmsd.config.pack import Pack
from bmsd.core.controller import Controller
from bmsd.core.estimation.saved import age_s, stamped
from bmsd.core.safety.faults import LOCK_OUT
from bmsd.core.types import Cause
from bmsd.daemon.stored_state import (
    ABSENT,
    PACK_KEYS,
    RESTRICTIONS,
    Record,
    database_records,
    joined_evidence,
    latch_file_records,
    lost_latch,
    merged,
)
from bmsd.store.writer import State, Store


class Memory:
    """Restores the packs from the store, and keeps the store up to date.

    Restrictions (latches, holds and evidence of damage) go to both the latch file and the database. One that is in
    either at a start is restored.
    """

    def __init__(
        self,
        controllers: Mapping[str, Controller],
        store: Store,
        monotonic: Callable[[], float],
        wall: Callable[[], float] = time.time,
    ) -> None:
        """Gives each pack what was saved for it. What was saved for a pack that is not here waits for its return."""
        self._controllers = controllers
        self._store = store
        self._monotonic = monotonic
        self._wall = wall
        self._started_s = monotonic()
        self._nodes = {name: _nodes_of(controller.pack) for name, controller in controllers.items()}
        self._absent: list[Record] = []
        self._last_seen: object = None
        self._last_filed: object = ()  # This equals no content, so the first is always written.

        filed = latch_file_records(store)
        self._filed_names = {(each.name, entry["name"]) for each in filed for entry in each.latches + each.holds}
        records, lost = database_records(store, store.found)
        self._hand_out(merged(records + filed), is_late=False)
        self._keep_off([store.latch_file.damage, store.latch_doubt, *lost])
        # The database is about to be overwritten, and may hold the only sign of a latch until this is done.
        self._write_latch_file(self._restrictions())
        store.latch_file.flush()
        self.save()

    @property
    def absent_latches(self) -> list[tuple[str, Cause]]:
        return [(record.name, _cause(latch)) for record in self._absent for latch in record.latches]

    def end_absent_latches(self, only: str | None, lock_outs: bool) -> list[tuple[str, Cause]]:
        ended = []
        for record in self._absent:
            if only in (None, record.name):
                ending = [latch for latch in record.latches if (latch["name"] == LOCK_OUT) == lock_outs]
                record.latches = [latch for latch in record.latches if latch not in ending]
                ended += [(record.name, _cause(latch)) for latch in ending]
        if ended:
            self.save()
        return ended

    def take_up_late_state(self) -> bool:
        """True if the database could not be read at the start, and has been now."""
        if (state := self._store.found_late) is None:
            return False
        records, lost = database_records(self._store, state)
        for record in records:
            # What the latch file held was restored at the start, and an operator may have ended it since.
            record.latches = [each for each in record.latches if (record.name, each["name"]) not in self._filed_names]
            record.holds = [each for each in record.holds if (record.name, each["name"]) not in self._filed_names]
        self._hand_out(records, is_late=True)
        self._keep_off(lost)
        self.save()
        self._store.accept_late_state()
        return True

    def save_changed_restrictions(self) -> None:
        """Quick enough for every cycle. It goes by the packs' state, so no event has to announce a change."""
        seen = [
            (controller.protection.latches, controller.orders.permits(), controller.safety.evidence())
            for controller in self._controllers.values()
        ]
        if seen != self._last_seen:
            self._remember(self._save_restrictions())
            self._last_seen = seen

    def save(self) -> None:
        """In one write, so that a power cut cannot catch a latch between two names."""
        state: State = {(name, key): None for name in self._store.packs for key in PACK_KEYS}
        state |= self._save_restrictions()
        for name, controller in self._controllers.items():
            state[name, "nodes"] = self._nodes[name]
            state[name, "estimate"] = stamped(controller.estimation.save(), self._wall())
            state[name, "cell_health"] = controller.estimation.outliers.save(self._wall())
        state[ABSENT] = list(map(_document, self._aged_absent()))
        self._remember(state)

    def _save_restrictions(self) -> State:
        """Hands them to the latch file, and returns them for the database."""
        records = self._restrictions()
        self._write_latch_file(records)
        return {(record.name, key): getattr(record, key) for record in records for key in RESTRICTIONS}

    def _restrictions(self) -> list[Record]:
        return [
            Record(
                name,
                self._nodes[name],
                latches=list(map(asdict, controller.protection.latches)),
                # Someone may be working on a pack that they have held open, so a restart must not end a hold.
                holds=[order for order in controller.orders.listing() if order["name"].startswith("hold-")],
                evidence=controller.safety.evidence(),
            )
            for name, controller in self._controllers.items()
        ]

    def _write_latch_file(self, present: list[Record]) -> None:
        """Every pack is listed, or one with no restriction would pass for a new pack that might be any other."""
        records = [replace(record, estimate=None, cell_health=None) for record in self._aged_absent()] + present
        content = list(map(_document, records)) if any(record.is_restricted for record in records) else None
        if content != self._last_filed:
            self._store.latch_file.save(content)
            self._last_filed = content

    def _aged_absent(self) -> list[Record]:
        elapsed_s = self._monotonic() - self._started_s
        return [replace(record, holds=_aged(record.holds, elapsed_s)) for record in self._absent]

    def _remember(self, state: State) -> None:
        """An empty value needs no row."""
        self._store.remember_all({key: value for key, value in state.items() if value or self._store.recall(*key)})

    def _keep_off(self, signs: Iterable[str | None]) -> None:
        """Which pack was latched is not known, so each is."""
        if why := "; ".join(filter(None, signs)):
            for controller in self._controllers.values():
                controller.protection.restore([lost_latch(why)])

    def _hand_out(self, records: list[Record], is_late: bool) -> None:
        seen_nodes = {node for record in records for node in record.nodes}
        on_new_nodes = [name for name, nodes in self._nodes.items() if seen_nodes.isdisjoint(nodes)]
        seen_names = {record.name for record in records}
        replaced = [name for name in on_new_nodes if name not in seen_names]

        for record in records:
            by_nodes = [name for name, nodes in self._nodes.items() if not set(nodes).isdisjoint(record.nodes)]
            by_name = [record.name] if record.name in on_new_nodes else []
            for name in by_nodes or by_name:
                estimation = self._controllers[name].estimation
                restore = estimation.restore_late if is_late else estimation.restore
                restore(record.estimate, age_s(record.estimate, self._wall()))
                estimation.outliers.restore(record.cell_health)
            # A pack on new nodes may be any pack whose nodes are not found, so it takes on what keeps that one open.
            for name in by_name + (by_nodes or replaced):
                _restrain(self._controllers[name], record, is_renamed=name != record.name)
            if not by_nodes and not by_name:
                self._absent = merged([*self._absent, record])


def _nodes_of(pack: Pack) -> list[str]:
    """Whatever measures its cells."""
    names = [f"node {node.id}" for node in pack.cell_nodes]
    for device in pack.devices_for("cells"):
        names += [f"{device.driver} {address} on {device.bus or 'can'}" for address in device.addresses]
    return names


def _document(record: Record) -> dict[str, Any]:
    """Empty evidence is left out, since 0.2.0 does not know that key."""
    return {key: value for key, value in vars(record).items() if key != "evidence" or value}


def _cause(latch: dict[str, Any]) -> Cause:
    return Cause(latch["name"], latch["subject"], latch["value"], latch["limit"], latch["text"])


def _restrain(controller: Controller, record: Record, is_renamed: bool) -> None:
    remark = f" (from pack {record.name})" if is_renamed else ""
    controller.protection.restore([replace(cause, text=cause.text + remark) for cause in map(_cause, record.latches)])
    if record.evidence:
        controller.safety.restore_evidence(joined_evidence(controller.safety.evidence(), record.evidence))
    left_s = {order["name"]: order["left_s"] for order in controller.orders.listing()}
    for hold in record.holds:
        controller.orders.give(hold["name"], None, max(1, hold["left_s"], left_s.get(hold["name"], 0)))


def _aged(holds: list[dict[str, Any]], elapsed_s: float) -> list[dict[str, Any]]:
    return [hold | {"left_s": round(hold["left_s"] - elapsed_s, 1)} for hold in holds if hold["left_s"] > elapsed_s]
