/* All that the logic needs from a board. None of these may wait for more than a conversion. */
#ifndef BOARD_H
#define BOARD_H

#include <stdbool.h>
#include <stdint.h>

/* A data frame with an 11-bit ID. The board drops every other kind. */
struct frame {
    uint16_t id;
    uint8_t length;
    uint8_t data[8];
};

enum input {
    INPUT_CELL_MV,           /* index: the cell, from 0 at the negative end */
    INPUT_TEMPERATURE_MDEGC, /* index: the sensor, from 0 */
    INPUT_CURRENT_MA,        /* positive when charging */
    INPUT_PACK_MV,
    INPUT_LOAD_MV,
    INPUT_ISOLATION_KOHM,
    INPUT_INTERLOCK,         /* 1 if closed */
    INPUT_FEEDBACK,          /* 1 if closed; index: one of the first four relays, in the order of enum output */
    INPUT_NEGATIVE_FEEDBACK, /* 1 if closed */
    INPUT_KEY,               /* 1 if on */
    INPUT_PLUG,              /* 1 if plugged in */
    INPUT_BLEED_MA,          /* through the MOSFET of a board that regulates its bleed */
    INPUT_COUNT
};

enum output {
    OUTPUT_CHARGE = 1 << 0,
    OUTPUT_DISCHARGE = 1 << 1,
    OUTPUT_MAIN = 1 << 2,
    OUTPUT_PRECHARGE = 1 << 3,
    OUTPUT_FAN = 1 << 4,
    OUTPUT_ALARM = 1 << 5,
    OUTPUT_NEGATIVE = 1 << 6,
    OUTPUT_SPARE = 1 << 7
};

/* May start anywhere, and wraps. */
uint32_t board_now_ms(void);

/* One calibrated sample, or false if it failed or is not wired. */
bool board_read(enum input input, uint8_t index, int32_t *value);

/* Returns the level now in force: a switched resistor gives 100 for anything above 0. */
uint8_t board_set_bleed(uint8_t cell, uint8_t level_pct);

/* A board that regulates its bleed gets this, not levels. 0 is off, and full scale is the cell's whole voltage. */
#define DAC_FULL_SCALE 65535
void board_set_dac(uint16_t drive);

/* Takes a set of enum output. */
void board_set_outputs(uint8_t outputs);

/* False if nothing is waiting. */
bool board_receive(struct frame *frame);

/* Drops the frame if there is no room for it: the master asks again. */
void board_send(const struct frame *frame);

#endif
