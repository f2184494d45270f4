/* The pack node: eight outputs, eight contacts and a Hall current sensor. docs/nodes.md has the circuit. */
#include "bms.h"
#include "chip.h"
#include "relay_node.h"

#define CURRENT_PIN 3 /* of port A, and so also the ADC channel */
#define RAIL_RAW 80   /* A working sensor stays further from either rail. */

/* A closed contact pulls its pin low, so a broken wire reads as open. */
static const struct {
    enum input input;
    uint8_t index;
    uint32_t port;
    uint8_t pin;
} CONTACTS[] = {
    {INPUT_INTERLOCK, 0, GPIOB, 5},
    {INPUT_FEEDBACK, 0, GPIOB, 12},
    {INPUT_FEEDBACK, 1, GPIOB, 13},
    {INPUT_FEEDBACK, 2, GPIOB, 14},
    {INPUT_FEEDBACK, 3, GPIOB, 15},
    {INPUT_NEGATIVE_FEEDBACK, 0, GPIOA, 8},
    {INPUT_KEY, 0, GPIOB, 6},
    {INPUT_PLUG, 0, GPIOB, 7},
};
#define CONTACT_COUNT (sizeof CONTACTS / sizeof CONTACTS[0])

/* In the order of enum output. None is a debug pin, since those are pulled up or down in reset. */
static const struct {
    uint32_t port;
    uint8_t pin;
} OUTPUTS[] = {{GPIOA, 4}, {GPIOA, 5}, {GPIOA, 6}, {GPIOA, 7}, {GPIOB, 0}, {GPIOB, 1}, {GPIOA, 1}, {GPIOA, 2}};
#define OUTPUT_COUNT (sizeof OUTPUTS / sizeof OUTPUTS[0])

/* The sensor shares the ADC's supply and rests at half of it, so the chip's loose reference plays no part. */
static bool read_current_ma(int32_t *current_ma)
{
    const int32_t full = ADC_BURST * ADC_FULL_SCALE, rail = ADC_BURST * RAIL_RAW;
    int32_t sum;

    if (!adc_burst(CURRENT_PIN, &sum) || sum < rail || sum > full - rail) {
        return false;
    }
    *current_ma = (int32_t)((int64_t)(sum - full / 2) * CURRENT_SPAN_MA / full);
    return true;
}

bool board_read(enum input input, uint8_t index, int32_t *value)
{
    if (input == INPUT_CURRENT_MA) {
        return read_current_ma(value);
    }
    for (unsigned at = 0; at < CONTACT_COUNT; at++) {
        if (CONTACTS[at].input == input && CONTACTS[at].index == index) {
            *value = !(GPIO_IDR(CONTACTS[at].port) & BIT(CONTACTS[at].pin));
            return true;
        }
    }
    return false;
}

void board_set_outputs(uint8_t outputs)
{
    for (unsigned index = 0; index < OUTPUT_COUNT; index++) {
        const unsigned pin = OUTPUTS[index].pin;

        GPIO_BSRR(OUTPUTS[index].port) = outputs & BIT(index) ? BIT(pin) : BIT(16 + pin);
    }
}

static void start_pins(void)
{
    for (unsigned index = 0; index < OUTPUT_COUNT; index++) {
        chip_set_pin_mode(OUTPUTS[index].port, OUTPUTS[index].pin, PIN_OUTPUT);
    }
    for (unsigned index = 0; index < CONTACT_COUNT; index++) {
        chip_set_pin_mode(CONTACTS[index].port, CONTACTS[index].pin, PIN_PULLED_UP);
    }
    chip_set_pin_mode(GPIOA, CURRENT_PIN, PIN_ANALOGUE);
}

int main(void)
{
    static struct relay_node node;
    struct frame frame;

    chip_start();
    start_pins();
    adc_start();
    if (!relay_node_init(&node, chip_read_straps(4), chip_serial())) {
        chip_halt();
    }
    can_start(BMS_RELAY_COMMAND_FRAME_ID + node.id, BMS_PACK_POLL_FRAME_ID + node.id);
    for (;;) {
        /* A command and two polls may be waiting. */
        for (int frames = 0; frames < 3 && board_receive(&frame); frames++) {
            relay_node_handle(&node, &frame);
        }
        relay_node_measure(&node);
        relay_node_guard(&node);
        can_drop_stale();
        chip_feed_watchdog();
    }
}
