/* The DAC on the bleed MOSFET's gate. The chip has none, so it is PWM on PA6, which the board filters. */
#ifndef DAC_H
#define DAC_H

#include <stdint.h>

/* Starts at 0; board_set_dac moves it. The PWM runs at 24 MHz over the number of steps. */
void dac_start(uint16_t steps);

#endif
