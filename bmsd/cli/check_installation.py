"""What `bmsd check` says of a pack's ceiling and floor, its outputs by rule, and its vehicle."""

from collections.abc import Iterator

from bmsd.config.outputs import Output
from bmsd.config.pack import Pack


def installation_lines(pack: Pack) -> Iterator[str]:
    limits = pack.soc_limits
    if limits.max_pct < 100:
        full = f"lifted for a full charge every {limits.full_every_days:g} days"
        yield f"  ceiling {limits.max_pct:g} %, {full if limits.full_every_days else 'never lifted'}"
    if limits.min_pct:
        yield f"  floor {limits.min_pct:g} %"
    if pack.vehicle:
        yield "  a vehicle: it closes only while the key is on or the plug is in"
    for name, output in pack.outputs.items():
        on, off = output.levels
        side = "below" if on < off else "above"
        yield f"  output {name}: on with {output.signal} {side} {on:g}, off at {off:g}, {_wiring_text(output)}"
        if output.signal == "soc_pct" and not limits.min_pct <= min(on, off) <= max(on, off) <= limits.max_pct:
            yield f"  warning: the charge stays between the floor and the ceiling, so {name} may never switch"


def _wiring_text(output: Output) -> str:
    places = [] if output.gpio is None else [f"GPIO {output.gpio}"]
    if output.node_spare:
        places.append("the pack node's spare output")
    return f"through {' and '.join(places)}" if places else "only published"
