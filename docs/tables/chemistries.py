"""The chemistries' default limits, and where they differ from what `bmsd init` writes."""

from bmsd.config.chemistry import CHEMISTRIES, chemistry_named
from docs.tables.markdown import table


def defaults() -> str:
    rows = []
    for name in CHEMISTRIES:
        profile = chemistry_named(name)
        limits = profile.defaults
        rows.append(
            [
                f"`{name}`",
                f"{limits.cell_min_v:g} to {limits.cell_max_v:g}",
                f"{profile.survives.too_deep_v:g}",
                f"{limits.min_temperature_c:g} to {limits.max_temperature_c:g}",
                f"{limits.charge_min_temperature_c:g} to {limits.charge_max_temperature_c:g}",
                f"{limits.charge_max_c_rate:g}, {limits.discharge_max_c_rate:g}",
            ]
        )
    headings = ["Chemistry", "Cell (V)", "Damaged under (V)", "Working (°C)", "Charging (°C)", "Charge, discharge (C)"]
    return table(headings, rows)


def notes() -> str:
    lines = []
    for name in CHEMISTRIES:
        profile = chemistry_named(name)
        if points := [f"{point.c_rate:g} C at {point.temperature_c:g} °C" for point in profile.cold_charge]:
            lines.append(f"- For `{name}`, `cold_charge` allows {', '.join(points)}.")
        advice = profile.advice
        settings = [f"`{key}` at {c_rate:g} C" for key, c_rate in advice.c_rates.items()]
        settings += [f"`{key} = {volts:g}`" for key, volts in advice.volts.items()]
        if settings:
            lines.append(f"- For `{name}`, {advice.why}. So `bmsd init` writes {' and '.join(settings)}.")
    return "\n".join(lines)
