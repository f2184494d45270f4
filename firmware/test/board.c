/* A board in virtual time that plays both parts, for tests/test_c_node.py to drive through ctypes. */
#include <string.h>

#include "cell_node.h"
#include "relay_node.h"

uint32_t test_now_ms;
bool test_switched; /* resistors instead of linear MOSFETs */
uint8_t test_levels_pct[MAX_CELLS];
uint8_t test_peaks_pct[MAX_CELLS]; /* to catch a pulse */
uint16_t test_dac;
uint8_t test_outputs;
uint8_t test_outputs_ever;
struct frame test_reply;

static struct cell_node cell_node;
static struct relay_node relay_node;
static int reply_count;

/* Each input gives its values in turn, over and over. With none, it fails. */
static struct script {
    int32_t values[WINDOW_SAMPLES];
    int count;
    int next;
} scripts[INPUT_COUNT][MAX_CELLS];

uint32_t board_now_ms(void)
{
    return test_now_ms;
}

bool board_read(enum input input, uint8_t index, int32_t *value)
{
    struct script *script = &scripts[input][index];

    if (script->count == 0) {
        return false;
    }
    *value = script->values[script->next];
    script->next = (script->next + 1) % script->count;
    return true;
}

uint8_t board_set_bleed(uint8_t cell, uint8_t level_pct)
{
    test_levels_pct[cell] = test_switched && level_pct > 0 ? 100 : level_pct;
    if (test_levels_pct[cell] > test_peaks_pct[cell]) {
        test_peaks_pct[cell] = test_levels_pct[cell];
    }
    return test_levels_pct[cell];
}

void board_set_dac(uint16_t drive)
{
    test_dac = drive;
}

void board_set_outputs(uint8_t outputs)
{
    test_outputs = outputs;
    test_outputs_ever |= outputs;
}

void board_send(const struct frame *frame)
{
    test_reply = *frame;
    reply_count++;
}

bool test_power_up(uint8_t id, uint8_t cell_count, uint8_t temperature_count, uint32_t now_ms, bool regulates)
{
    const struct cell_config config = {
        id, cell_count, temperature_count, 0xC0FFEE01, false, 3000, 60000, regulates, {4990, 750},
    };

    memset(scripts, 0, sizeof scripts);
    memset(test_levels_pct, 0, sizeof test_levels_pct);
    memset(test_peaks_pct, 0, sizeof test_peaks_pct);
    test_outputs_ever = 0;
    test_switched = false;
    test_now_ms = now_ms;
    return cell_node_init(&cell_node, &config) && relay_node_init(&relay_node, id, config.serial);
}

void test_set_input(enum input input, uint8_t index, const int32_t *values, int count)
{
    struct script *script = &scripts[input][index];

    memcpy(script->values, values, (size_t)count * sizeof *values);
    script->count = count;
    script->next = 0;
}

/* The main loop, at a modest eight turns a millisecond. */
void test_run(uint32_t duration_ms)
{
    while (duration_ms-- > 0) {
        test_now_ms++;
        for (int turn = 0; turn < 8; turn++) {
            cell_node_measure(&cell_node);
            relay_node_measure(&relay_node);
            cell_node_guard(&cell_node);
            relay_node_guard(&relay_node);
        }
    }
}

/* Returns how many frames the board has sent since the last call. */
int test_deliver(const struct frame *frame)
{
    cell_node_handle(&cell_node, frame);
    relay_node_handle(&relay_node, frame);

    const int count = reply_count;

    reply_count = 0;
    return count;
}
