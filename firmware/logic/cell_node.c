#include "cell_node.h"

#include <string.h>

#include "bms.h"

/* A window then spans 60 ms, which leaves 40 ms of slack before its oldest sample is too old. */
#define ROUND_MS 4u
#define WINDOW_MS (WINDOW_SAMPLES * ROUND_MS)
#define TRIMMED_SAMPLES 3
#define TEMPERATURE_MAX_AGE_MS 2000u

#define PAGE_COUNT (MAX_CELLS / 2)
#define NO_VOLTAGE ((int32_t)BMS_CELL_REPLY_VOLTAGE_A_NO_READING_CHOICE)
#define NO_TEMPERATURE ((int32_t)BMS_CELL_REPLY_TEMPERATURE_NO_READING_CHOICE)
#define NO_BLEED_CURRENT ((int32_t)BMS_CELL_BLEED_BLEED_CURRENT_NO_READING_CHOICE)
#define TEMPERATURE_OFFSET_RAW 550

/* A node that regulates goes by the current, and only reports the level. Any other goes by the level. */
static void set_bleed(struct cell_node *node, uint8_t index, uint8_t level_pct, int32_t current_ma)
{
    struct cell *cell = &node->cells[index];

    if (node->config.regulates_bleed) {
        regulator_ask(&node->regulator, current_ma);
        board_set_dac(node->regulator.dac);
        cell->level_pct = level_pct;
    } else {
        cell->level_pct = board_set_bleed(index, level_pct);
    }
    if (cell->level_pct > cell->peak_pct) {
        cell->peak_pct = cell->level_pct;
    }
}

bool cell_node_init(struct cell_node *node, const struct cell_config *config)
{
    if (config->id < 1 || config->id > 250 || config->cell_count < 1 || config->cell_count > MAX_CELLS ||
        config->temperature_count > MAX_TEMPERATURES) {
        return false;
    }
    if (config->regulates_bleed && (config->cell_count > 1 || config->temperature_count > 1)) {
        return false;
    }
    memset(node, 0, sizeof *node);
    node->config = *config;
    node->restarted = true;
    node->round_due_ms = board_now_ms();
    for (uint8_t index = 0; index < config->cell_count; index++) {
        set_bleed(node, index, 0, 0);
    }
    return true;
}

static int32_t trimmed_mean_mv(const struct sample *window)
{
    const int32_t kept = WINDOW_SAMPLES - 2 * TRIMMED_SAMPLES;
    uint16_t sorted_mv[WINDOW_SAMPLES];
    int32_t sum_mv = 0;

    for (int count = 0; count < WINDOW_SAMPLES; count++) {
        int place = count;

        for (; place > 0 && sorted_mv[place - 1] > window[count].voltage_mv; place--) {
            sorted_mv[place] = sorted_mv[place - 1];
        }
        sorted_mv[place] = window[count].voltage_mv;
    }
    for (int place = 0; place < kept; place++) {
        sum_mv += sorted_mv[TRIMMED_SAMPLES + place];
    }
    return (sum_mv + kept / 2) / kept;
}

static void sample_cell(struct cell *cell, uint8_t index, uint32_t now_ms)
{
    struct sample *sample = &cell->window[cell->oldest];
    int32_t voltage_mv = 0;

    if (!board_read(INPUT_CELL_MV, index, &voltage_mv)) {
        cell->good_samples = 0;
    } else if (cell->good_samples < WINDOW_SAMPLES) {
        cell->good_samples++;
    }
    sample->taken_ms = now_ms;
    sample->voltage_mv = (uint16_t)clamp(voltage_mv, 0, NO_VOLTAGE - 1);
    /* A bleed that has only just stopped still shows in the input filter. */
    sample->level_pct = cell->peak_pct;
    cell->peak_pct = cell->level_pct;
    cell->oldest = (uint8_t)((cell->oldest + 1) % WINDOW_SAMPLES);

    cell->voltage_mv.value = trimmed_mean_mv(cell->window);
    cell->voltage_mv.taken_ms = cell->window[cell->oldest].taken_ms;
    cell->voltage_mv.valid = cell->good_samples == WINDOW_SAMPLES;
    cell->applied_pct = 0;
    for (int place = 0; place < WINDOW_SAMPLES; place++) {
        if (cell->window[place].level_pct > cell->applied_pct) {
            cell->applied_pct = cell->window[place].level_pct;
        }
    }
}

static void sample_next_temperature(struct cell_node *node, uint32_t now_ms)
{
    const uint8_t index = node->next_temperature;
    struct reading fresh = {0};

    if (node->config.temperature_count == 0) {
        return;
    }
    reading_take(&fresh, INPUT_TEMPERATURE_MDEGC, index, now_ms);
    /* A slow sensor has nothing new most of the time, so its last value stands until it is too old. */
    if (fresh.valid) {
        node->temperatures_mdegc[index] = fresh;
    }
    node->next_temperature = (uint8_t)((index + 1) % node->config.temperature_count);
}

static void regulate_bleed(struct cell_node *node, uint32_t now_ms)
{
    const struct reading *bleed_ma = &node->bleed_meter.latest_ma;

    meter_sample(&node->bleed_meter, INPUT_BLEED_MA, now_ms);
    if (bleed_ma->valid) {
        regulator_step(&node->regulator, &node->config.circuit, node->cells[0].voltage_mv.value, bleed_ma->value);
        board_set_dac(node->regulator.dac);
    }
}

/* A round is every cell, the current, a regulated bleed, and one of the temperatures. */
bool cell_node_measure(struct cell_node *node)
{
    const uint32_t now_ms = board_now_ms();

    if (node->step == 0) {
        if (now_ms - node->round_due_ms < ROUND_MS) {
            return false;
        }
        /* Make up for rounds that a stall has cost, but for no more than fill the window. */
        if (now_ms - node->round_due_ms > WINDOW_MS) {
            node->round_due_ms = now_ms - WINDOW_MS;
        }
        node->round_due_ms += ROUND_MS;
    }
    if (node->step < node->config.cell_count) {
        sample_cell(&node->cells[node->step], node->step, now_ms);
        node->step++;
    } else if (node->step == node->config.cell_count) {
        meter_sample(&node->meter, INPUT_CURRENT_MA, now_ms);
        node->step++;
    } else if (node->step == node->config.cell_count + 1 && node->config.regulates_bleed) {
        regulate_bleed(node, now_ms);
        node->step++;
    } else {
        sample_next_temperature(node, now_ms);
        node->step = 0;
    }
    return true;
}

/* Nothing says which sensor is near which cell, so any hot sensor stops every bleed. */
static bool is_cool(const struct cell_node *node)
{
    for (uint8_t index = 0; index < node->config.temperature_count; index++) {
        const struct reading *temperature = &node->temperatures_mdegc[index];

        if (!temperature->valid || temperature->value > node->config.max_bleed_mdegc) {
            return false;
        }
    }
    return true;
}

static bool may_bleed(const struct cell_node *node, const struct cell *cell, uint32_t now_ms)
{
    const bool lacks_bleed_reading = node->config.regulates_bleed && !node->bleed_meter.latest_ma.valid;

    return !lease_has_ended(&cell->lease, now_ms) && !lacks_bleed_reading && cell->voltage_mv.valid &&
           cell->voltage_mv.value >= node->config.min_bleed_mv;
}

void cell_node_guard(struct cell_node *node)
{
    const uint32_t now_ms = board_now_ms();

    meter_expire(&node->meter, now_ms);
    meter_expire(&node->bleed_meter, now_ms);
    for (uint8_t index = 0; index < node->config.temperature_count; index++) {
        reading_expire(&node->temperatures_mdegc[index], TEMPERATURE_MAX_AGE_MS, now_ms);
    }

    const bool cool = is_cool(node);

    for (uint8_t index = 0; index < node->config.cell_count; index++) {
        struct cell *cell = &node->cells[index];

        reading_expire(&cell->voltage_mv, MAX_AGE_MS, now_ms);
        cell->is_asked = cell->is_asked && !lease_has_ended(&cell->lease, now_ms);
        /* Only a new poll turns it on again, so a cell that recovers at rest does not chatter. */
        if (cell->level_pct > 0 && !(cool && may_bleed(node, cell, now_ms))) {
            set_bleed(node, index, 0, 0);
        }
    }
}

static void command_cell(struct cell_node *node, uint8_t index, uint8_t level_pct, int32_t current_ma, uint8_t lease_ds)
{
    const uint32_t now_ms = board_now_ms();
    struct cell *cell = &node->cells[index];

    lease_start(&cell->lease, lease_ds, now_ms);
    cell->is_asked = level_pct > 0;
    if (is_cool(node) && may_bleed(node, cell, now_ms)) {
        set_bleed(node, index, level_pct, current_ma);
    } else {
        set_bleed(node, index, 0, 0);
    }
}

static void command_level(struct cell_node *node, uint8_t index, uint8_t level_pct, uint8_t lease_ds)
{
    if (index < node->config.cell_count) {
        const int32_t current_ma = current_for_level_ma(level_pct, node->cells[index].voltage_mv.value);

        command_cell(node, index, (uint8_t)clamp(level_pct, 0, 100), current_ma, lease_ds);
    }
}

static uint16_t voltage_raw(const struct reading *voltage_mv)
{
    return (uint16_t)(voltage_mv->valid ? voltage_mv->value : NO_VOLTAGE);
}

static uint16_t temperature_raw(const struct reading *temperature_mdegc)
{
    const int32_t offset = TEMPERATURE_OFFSET_RAW;

    if (!temperature_mdegc->valid) {
        return NO_TEMPERATURE;
    }
    return (uint16_t)(offset + to_raw(temperature_mdegc->value, 100, -offset, NO_TEMPERATURE - 1 - offset));
}

/* Slots that the node lacks are never sampled, so they hold no reading and a level of 0. */
static void send_page(const struct cell_node *node, const struct bms_cell_poll_t *poll)
{
    const struct cell *a = &node->cells[2 * poll->page], *b = a + 1;
    const struct bms_cell_reply_t reply = {
        .sequence = poll->sequence,
        .page = poll->page,
        .applied_a = a->applied_pct,
        .applied_b = b->applied_pct,
        .voltage_a = voltage_raw(&a->voltage_mv),
        .voltage_b = voltage_raw(&b->voltage_mv),
        .temperature = temperature_raw(&node->temperatures_mdegc[poll->page]),
        .restarted = node->restarted,
    };
    struct frame frame = {.id = BMS_CELL_REPLY_FRAME_ID + node->config.id, .length = BMS_CELL_REPLY_LENGTH};

    bms_cell_reply_pack(frame.data, &reply, sizeof frame.data);
    board_send(&frame);
}

static uint8_t bleed_state(const struct cell_node *node)
{
    const struct cell *cell = &node->cells[0];
    const struct regulator *regulator = &node->regulator;

    if (cell->is_asked && cell->level_pct == 0) {
        return BMS_CELL_BLEED_BLEED_STATE_REFUSED_CHOICE;
    }
    if (regulator->asked_ma == 0) {
        return BMS_CELL_BLEED_BLEED_STATE_OFF_CHOICE;
    }
    if (regulator->dac == DAC_FULL_SCALE) {
        return BMS_CELL_BLEED_BLEED_STATE_FULLY_ON_CHOICE;
    }
    if (regulator->target_ma < regulator->asked_ma) {
        return BMS_CELL_BLEED_BLEED_STATE_POWER_LIMITED_CHOICE;
    }
    return BMS_CELL_BLEED_BLEED_STATE_REGULATING_CHOICE;
}

static void send_bleed(struct cell_node *node, uint8_t sequence)
{
    const struct reading *mean_ma = meter_mean_ma(&node->bleed_meter, sequence, board_now_ms());
    const struct bms_cell_bleed_t reply = {
        .sequence = sequence,
        .bleed_state = bleed_state(node),
        .applied_a = node->cells[0].applied_pct,
        .voltage_a = voltage_raw(&node->cells[0].voltage_mv),
        .bleed_current = (uint16_t)(mean_ma->valid ? clamp(mean_ma->value, 0, MAX_BLEED_MA) : NO_BLEED_CURRENT),
        .temperature = temperature_raw(&node->temperatures_mdegc[0]),
        .restarted = node->restarted,
    };
    struct frame frame = {.id = BMS_CELL_BLEED_FRAME_ID + node->config.id, .length = BMS_CELL_BLEED_LENGTH};

    bms_cell_bleed_pack(frame.data, &reply, sizeof frame.data);
    board_send(&frame);
}

static void send_current(struct cell_node *node, uint8_t sequence)
{
    const struct bms_cell_current_t reply = {
        .sequence = sequence,
        .restarted = node->restarted,
        .current = meter_current_raw(&node->meter, sequence, board_now_ms()),
    };
    struct frame frame = {.id = BMS_CELL_CURRENT_FRAME_ID + node->config.id, .length = BMS_CELL_CURRENT_LENGTH};

    bms_cell_current_pack(frame.data, &reply, sizeof frame.data);
    board_send(&frame);
}

static void send_identity(const struct cell_node *node, uint8_t sequence)
{
    const struct bms_cell_identity_t reply = {
        .sequence = sequence,
        .protocol_version = PROTOCOL_VERSION,
        .needs_calibration = node->config.needs_calibration,
        .regulates_bleed = node->config.regulates_bleed,
        .cell_count = node->config.cell_count,
        .temperature_count = node->config.temperature_count,
        .serial = node->config.serial,
    };
    struct frame frame = {.id = BMS_CELL_IDENTITY_FRAME_ID + node->config.id, .length = BMS_CELL_IDENTITY_LENGTH};

    bms_cell_identity_pack(frame.data, &reply, sizeof frame.data);
    board_send(&frame);
}

void cell_node_handle(struct cell_node *node, const struct frame *frame)
{
    struct bms_cell_poll_t poll;

    if (frame->id != BMS_CELL_POLL_FRAME_ID + node->config.id ||
        bms_cell_poll_unpack(&poll, frame->data, frame->length) != 0) {
        return;
    }
    cell_node_guard(node); /* The loop may have stalled, and left readings that are too old to send. */
    if (poll.page < PAGE_COUNT) {
        send_page(node, &poll);
        command_level(node, (uint8_t)(2 * poll.page), poll.level_a, poll.lease);
        command_level(node, (uint8_t)(2 * poll.page + 1), poll.level_b, poll.lease);
    } else if (poll.page == BMS_CELL_POLL_PAGE_CELL_BLEED_CHOICE && node->config.regulates_bleed) {
        const int32_t current_ma = 1000 * poll.level_b + 10 * poll.level_a;

        send_bleed(node, poll.sequence);
        command_cell(node, 0, current_ma > 0 ? 100 : 0, current_ma, poll.lease);
    } else if (poll.page == BMS_CELL_POLL_PAGE_CELL_CURRENT_CHOICE) {
        send_current(node, poll.sequence);
    } else if (poll.page == BMS_CELL_POLL_PAGE_CELL_IDENTITY_CHOICE) {
        send_identity(node, poll.sequence);
        node->restarted = false;
    }
}
