/* A node for one cell. docs/nodes.md has the circuit. */
#include "bms.h"
#include "cell_node.h"
#include "chip.h"
#include "dac.h"
#include "ntc.h"

/* Of port A. An analogue pin's number is also its ADC channel. */
#define CELL_PIN 1 /* not PA0, which an erratum gives a glitch */
#define NTC_PIN 2
#define SHUNT_PIN 3

#define SHUNT_STRAP_PIN 5 /* of port B */

#define CELL_MV_PER_PIN_MV 2
#define BLEED_MA_PER_PIN_MV 1
#define SERIES_MOHM 4990
#define REFERENCE_MV 1200 /* anything from 1160 to 1240, so the master must calibrate it */
/* What the reference reads on a supply of 3.7 V and of 2.4 V. */
#define MIN_REFERENCE_RAW 1280
#define MAX_REFERENCE_RAW 2120
#define DAC_STEPS 2000             /* 2 mV each, at 12 kHz */
#define UNREGULATED_DAC_STEPS 1000 /* That board's filter has one section, so it needs 24 kHz. */

/* The pin and the reference take turns, so that they see the same supply. */
static bool read_scaled(unsigned pin, int32_t units_per_mv, int32_t *value)
{
    int32_t sum = 0, reference = 0;

    for (int count = 0; count < ADC_BURST; count++) {
        if (!adc_add(pin, &sum) || !adc_add(ADC_REFERENCE_CHANNEL, &reference)) {
            return false;
        }
    }
    if (reference < ADC_BURST * MIN_REFERENCE_RAW || reference > ADC_BURST * MAX_REFERENCE_RAW) {
        return false;
    }
    *value = (units_per_mv * REFERENCE_MV * sum + reference / 2) / reference;
    return true;
}

bool board_read(enum input input, uint8_t index, int32_t *value)
{
    (void)index;
    switch (input) {
    case INPUT_CELL_MV:
        return read_scaled(CELL_PIN, CELL_MV_PER_PIN_MV, value);
    case INPUT_BLEED_MA:
        return read_scaled(SHUNT_PIN, BLEED_MA_PER_PIN_MV, value);
    case INPUT_TEMPERATURE_MDEGC:
        return ntc_read_mdegc(NTC_PIN, value);
    default:
        return false;
    }
}

uint8_t board_set_bleed(uint8_t cell, uint8_t level_pct)
{
    (void)cell;
    board_set_dac((uint16_t)(DAC_FULL_SCALE * level_pct / 100));
    return level_pct;
}

/* On a board with no shunt, PA3 floats and could read as anything. So only a strap says that there is one. */
static bool has_shunt(void)
{
    chip_set_pin_mode(GPIOB, SHUNT_STRAP_PIN, PIN_PULLED_UP);
    chip_sleep_ms(1);
    return !(GPIO_IDR(GPIOB) & BIT(SHUNT_STRAP_PIN));
}

int main(void)
{
    static struct cell_node node;
    struct frame frame;

    chip_start();

    const bool regulates_bleed = has_shunt();

    dac_start(regulates_bleed ? DAC_STEPS : UNREGULATED_DAC_STEPS);
    chip_set_pin_mode(GPIOA, CELL_PIN, PIN_ANALOGUE);
    chip_set_pin_mode(GPIOA, NTC_PIN, PIN_ANALOGUE);
    chip_set_pin_mode(GPIOA, SHUNT_PIN, PIN_ANALOGUE);
    adc_start();

    const struct cell_config config = {
        .id = chip_read_straps(8),
        .cell_count = 1,
        .temperature_count = 1,
        .serial = chip_serial(),
        .needs_calibration = true,
        .min_bleed_mv = MIN_BLEED_MV,
        .max_bleed_mdegc = 60000,
        .regulates_bleed = regulates_bleed,
        .circuit = {.resistor_mohm = SERIES_MOHM, .mosfet_max_mw = MOSFET_MAX_MW},
    };
    const uint16_t poll_id = BMS_CELL_POLL_FRAME_ID + config.id;

    if (!cell_node_init(&node, &config)) {
        chip_halt();
    }
    can_start(poll_id, poll_id);
    for (;;) {
        /* Both polls that may be waiting come before a sample, which takes longer than either. */
        for (int polls = 0; polls < 2 && board_receive(&frame); polls++) {
            cell_node_handle(&node, &frame);
        }
        cell_node_measure(&node);
        cell_node_guard(&node);
        can_drop_stale();
        chip_feed_watchdog();
    }
}
