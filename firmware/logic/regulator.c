#include "regulator.h"

/* A MOSFET's gain rises with its current, so the integrator's falls. A step removes up to a third of the error. */
#define GAIN_STEPS 2400
#define GAIN_KNEE_MA 250

/* Below its threshold the MOSFET shows nothing. At this pace the DAC crosses its whole range in 0.66 s. */
#define NO_CURRENT_MA 5
#define SEARCH_STEPS 400

/* An NDP6020P and 5 ohms across 3.6 V, as Kivrak, Ozer and Oguz measured it in 2020. */
#define TABLE_CELL_MV 3600
#define TABLE_POINTS 6
static const struct {
    int32_t drive_mv;
    int32_t current_ma;
} TABLE[TABLE_POINTS] = {{2200, 20}, {2400, 60}, {2700, 210}, {3000, 360}, {3500, 650}, {3600, 700}};

void regulator_ask(struct regulator *regulator, int32_t current_ma)
{
    current_ma = clamp(current_ma, 0, MAX_BLEED_MA);
    if (current_ma != regulator->asked_ma) {
        regulator->asked_ma = current_ma;
        regulator->target_ma = current_ma;
    }
    if (current_ma == 0) {
        regulator->dac = 0;
    }
}

/* This current if the MOSFET can bear it, or else a lower one. Repeated, it reaches the highest safe one below. */
static int32_t derated_ma(const struct bleed_circuit *circuit, int32_t cell_mv, int32_t current_ma)
{
    const int32_t mosfet_mv = cell_mv - current_ma * circuit->resistor_mohm / 1000;

    return mosfet_mv > 0 ? clamp(1000 * circuit->mosfet_max_mw / mosfet_mv, 0, current_ma) : current_ma;
}

void regulator_step(struct regulator *regulator, const struct bleed_circuit *circuit, int32_t cell_mv, int32_t bleed_ma)
{
    if (regulator->asked_ma == 0) {
        return;
    }
    bleed_ma = clamp(bleed_ma, 0, MAX_BLEED_MA);

    /* The MOSFET is hottest at half current. A weak one may get no further, however much more was asked. */
    if (regulator->dac == DAC_FULL_SCALE && derated_ma(circuit, cell_mv, bleed_ma) < bleed_ma) {
        regulator->target_ma = clamp(bleed_ma, 0, regulator->target_ma);
    }
    /* The target only falls until another current is asked for, so it cannot flip across the hot range. */
    regulator->target_ma = derated_ma(circuit, cell_mv, regulator->target_ma);

    const int32_t error_ma = regulator->target_ma - bleed_ma;
    const int32_t higher_ma = error_ma > 0 ? regulator->target_ma : bleed_ma;
    int32_t steps = GAIN_STEPS * error_ma / (higher_ma + GAIN_KNEE_MA);

    if (bleed_ma < NO_CURRENT_MA && error_ma > 0 && steps < SEARCH_STEPS) {
        steps = SEARCH_STEPS;
    }
    regulator->dac = (uint16_t)clamp(regulator->dac + steps, 0, DAC_FULL_SCALE);
}

int32_t current_for_level_ma(uint8_t level_pct, int32_t cell_mv)
{
    const int32_t drive_mv = clamp(cell_mv * level_pct / 100, 0, TABLE[TABLE_POINTS - 1].drive_mv);
    int above = 1;

    if (level_pct >= 100) {
        return MAX_BLEED_MA;
    }
    if (drive_mv < TABLE[0].drive_mv) {
        return 0;
    }
    while (drive_mv > TABLE[above].drive_mv) {
        above++;
    }

    const int32_t span_mv = TABLE[above].drive_mv - TABLE[above - 1].drive_mv;
    const int32_t span_ma = TABLE[above].current_ma - TABLE[above - 1].current_ma;
    const int32_t table_ma = TABLE[above].current_ma - span_ma * (TABLE[above].drive_mv - drive_mv) / span_mv;

    return table_ma * cell_mv / TABLE_CELL_MV;
}
