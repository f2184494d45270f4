/* Holds a bleed at a current, by moving the DAC on its MOSFET's gate. It touches no hardware. */
#ifndef REGULATOR_H
#define REGULATOR_H

#include "common.h"

#define MAX_BLEED_MA 16382 /* the most that a frame can report */

struct bleed_circuit {
    int32_t resistor_mohm; /* all that is in series with the MOSFET, up to 100 ohms */
    int32_t mosfet_max_mw;
};

struct regulator {
    int32_t asked_ma;
    int32_t target_ma; /* lower than what was asked, if that would overheat the MOSFET */
    uint16_t dac;
};

/* Asking for 0 sets the DAC to 0 at once. */
void regulator_ask(struct regulator *regulator, int32_t current_ma);

/* Call it with each sample of the current, every 4 ms. */
void regulator_step(struct regulator *regulator, const struct bleed_circuit *circuit, int32_t cell_mv,
                    int32_t bleed_ma);

/* The current that a master expects of a gate level, by its built-in table. */
int32_t current_for_level_ma(uint8_t level_pct, int32_t cell_mv);

#endif
