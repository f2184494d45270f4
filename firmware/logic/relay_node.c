#include "relay_node.h"

#include <string.h>

#include "bms.h"

#ifndef BMS_PACK_LINES_FRAME_ID
#error "The DBC is older than this firmware: copy PackLines, its page, Negative and Spare from dbc/bms.dbc."
#endif

#define ROUND_MS 10u
#define ISOLATION_MAX_AGE_MS 30000u
#define RELAYS (OUTPUT_CHARGE | OUTPUT_DISCHARGE | OUTPUT_MAIN | OUTPUT_PRECHARGE | OUTPUT_NEGATIVE)

static const struct {
    enum input input;
    uint8_t index;
} SOURCES[PACK_READING_COUNT] = {
    [PACK_VOLTAGE_MV] = {INPUT_PACK_MV, 0},
    [PACK_LOAD_MV] = {INPUT_LOAD_MV, 0},
    [PACK_ISOLATION_KOHM] = {INPUT_ISOLATION_KOHM, 0},
    [PACK_INTERLOCK] = {INPUT_INTERLOCK, 0},
    [PACK_CHARGE_FEEDBACK] = {INPUT_FEEDBACK, 0},
    [PACK_DISCHARGE_FEEDBACK] = {INPUT_FEEDBACK, 1},
    [PACK_MAIN_FEEDBACK] = {INPUT_FEEDBACK, 2},
    [PACK_PRECHARGE_FEEDBACK] = {INPUT_FEEDBACK, 3},
    [PACK_NEGATIVE_FEEDBACK] = {INPUT_NEGATIVE_FEEDBACK, 0},
    [PACK_KEY] = {INPUT_KEY, 0},
    [PACK_PLUG] = {INPUT_PLUG, 0},
};

static void set_outputs(struct relay_node *node, uint8_t outputs)
{
    node->outputs = outputs;
    board_set_outputs(outputs);
}

bool relay_node_init(struct relay_node *node, uint8_t id, uint32_t serial)
{
    if (id < 1 || id > 15) {
        return false;
    }
    memset(node, 0, sizeof *node);
    node->id = id;
    node->serial = serial;
    node->restarted = true;
    node->round_start_ms = board_now_ms();
    set_outputs(node, 0);
    return true;
}

bool relay_node_measure(struct relay_node *node)
{
    const uint32_t now_ms = board_now_ms();
    struct reading fresh = {0};

    /* Every millisecond: once a round would meet the same point of an inverter's 100 Hz ripple each time. */
    if (now_ms != node->meter.latest_ma.taken_ms) {
        meter_sample(&node->meter, INPUT_CURRENT_MA, now_ms);
        return true;
    }
    if (node->step == 0) {
        if (now_ms - node->round_start_ms < ROUND_MS) {
            return false;
        }
        node->round_start_ms = now_ms;
    }
    reading_take(&fresh, SOURCES[node->step].input, SOURCES[node->step].index, now_ms);
    /* An isolation monitor takes seconds, so its last value stands until it is too old. */
    if (fresh.valid || node->step != PACK_ISOLATION_KOHM) {
        node->readings[node->step] = fresh;
    }
    node->step = (uint8_t)((node->step + 1) % PACK_READING_COUNT);
    return true;
}

void relay_node_guard(struct relay_node *node)
{
    const uint32_t now_ms = board_now_ms();

    for (int which = 0; which < PACK_READING_COUNT; which++) {
        const uint32_t max_age_ms = which == PACK_ISOLATION_KOHM ? ISOLATION_MAX_AGE_MS : MAX_AGE_MS;

        reading_expire(&node->readings[which], max_age_ms, now_ms);
    }
    meter_expire(&node->meter, now_ms);
    if (lease_has_ended(&node->lease, now_ms)) {
        node->armed = false;
        if (node->outputs != 0) {
            set_outputs(node, 0);
        }
    }
}

static void obey(struct relay_node *node, const struct bms_relay_command_t *command)
{
    const uint8_t wanted = (command->charge ? OUTPUT_CHARGE : 0) | (command->discharge ? OUTPUT_DISCHARGE : 0) |
                           (command->main ? OUTPUT_MAIN : 0) | (command->precharge ? OUTPUT_PRECHARGE : 0) |
                           (command->fan ? OUTPUT_FAN : 0) | (command->alarm ? OUTPUT_ALARM : 0) |
                           (command->negative ? OUTPUT_NEGATIVE : 0) | (command->spare ? OUTPUT_SPARE : 0);

    lease_start(&node->lease, command->lease, board_now_ms());
    if (command->lease == 0) {
        node->armed = false;
        set_outputs(node, 0);
        return;
    }
    if ((wanted & RELAYS) == 0) {
        node->armed = true;
    }
    set_outputs(node, node->armed ? wanted : (uint8_t)(wanted & ~RELAYS));
}

static uint8_t contact_raw(const struct reading *contact)
{
    return contact->valid ? contact->value != 0 : (uint8_t)BMS_PACK_REPLY_INTERLOCK_NO_READING_CHOICE;
}

/* For a signal that runs from 0 to just under its no-reading value. */
static uint32_t unsigned_raw(const struct reading *reading, int32_t step, int32_t none)
{
    return (uint32_t)(reading->valid ? to_raw(reading->value, step, 0, none - 1) : none);
}

static void send_reply(struct relay_node *node, uint8_t sequence)
{
    const struct bms_pack_reply_t reply = {
        .sequence = sequence,
        .restarted = node->restarted,
        .armed = node->armed,
        .current = meter_current_raw(&node->meter, sequence, board_now_ms()),
        .charge_applied = (node->outputs & OUTPUT_CHARGE) != 0,
        .discharge_applied = (node->outputs & OUTPUT_DISCHARGE) != 0,
        .main_applied = (node->outputs & OUTPUT_MAIN) != 0,
        .precharge_applied = (node->outputs & OUTPUT_PRECHARGE) != 0,
        .fan_applied = (node->outputs & OUTPUT_FAN) != 0,
        .alarm_applied = (node->outputs & OUTPUT_ALARM) != 0,
        .interlock = contact_raw(&node->readings[PACK_INTERLOCK]),
        .charge_feedback = contact_raw(&node->readings[PACK_CHARGE_FEEDBACK]),
        .discharge_feedback = contact_raw(&node->readings[PACK_DISCHARGE_FEEDBACK]),
        .main_feedback = contact_raw(&node->readings[PACK_MAIN_FEEDBACK]),
        .precharge_feedback = contact_raw(&node->readings[PACK_PRECHARGE_FEEDBACK]),
    };
    struct frame frame = {.id = BMS_PACK_REPLY_FRAME_ID + node->id, .length = BMS_PACK_REPLY_LENGTH};

    bms_pack_reply_pack(frame.data, &reply, sizeof frame.data);
    board_send(&frame);
}

static void send_voltages(const struct relay_node *node, uint8_t sequence)
{
    const int32_t no_voltage = BMS_PACK_VOLTAGES_PACK_VOLTAGE_NO_READING_CHOICE;
    const int32_t no_isolation = BMS_PACK_VOLTAGES_ISOLATION_NO_READING_CHOICE;
    const struct bms_pack_voltages_t reply = {
        .sequence = sequence,
        .restarted = node->restarted,
        .pack_voltage = unsigned_raw(&node->readings[PACK_VOLTAGE_MV], 20, no_voltage),
        .load_voltage = unsigned_raw(&node->readings[PACK_LOAD_MV], 20, no_voltage),
        .isolation = (uint16_t)unsigned_raw(&node->readings[PACK_ISOLATION_KOHM], 1, no_isolation),
    };
    struct frame frame = {.id = BMS_PACK_VOLTAGES_FRAME_ID + node->id, .length = BMS_PACK_VOLTAGES_LENGTH};

    bms_pack_voltages_pack(frame.data, &reply, sizeof frame.data);
    board_send(&frame);
}

static void send_lines(const struct relay_node *node, uint8_t sequence)
{
    const struct bms_pack_lines_t reply = {
        .sequence = sequence,
        .restarted = node->restarted,
        .negative_applied = (node->outputs & OUTPUT_NEGATIVE) != 0,
        .spare_applied = (node->outputs & OUTPUT_SPARE) != 0,
        .negative_feedback = contact_raw(&node->readings[PACK_NEGATIVE_FEEDBACK]),
        .key = contact_raw(&node->readings[PACK_KEY]),
        .plug = contact_raw(&node->readings[PACK_PLUG]),
    };
    struct frame frame = {.id = BMS_PACK_LINES_FRAME_ID + node->id, .length = BMS_PACK_LINES_LENGTH};

    bms_pack_lines_pack(frame.data, &reply, sizeof frame.data);
    board_send(&frame);
}

static void send_identity(const struct relay_node *node, uint8_t sequence)
{
    const struct bms_pack_identity_t reply = {
        .sequence = sequence,
        .protocol_version = PROTOCOL_VERSION,
        .serial = node->serial,
    };
    struct frame frame = {.id = BMS_PACK_IDENTITY_FRAME_ID + node->id, .length = BMS_PACK_IDENTITY_LENGTH};

    bms_pack_identity_pack(frame.data, &reply, sizeof frame.data);
    board_send(&frame);
}

static void answer(struct relay_node *node, const struct bms_pack_poll_t *poll)
{
    if (poll->page == BMS_PACK_POLL_PAGE_PACK_REPLY_CHOICE) {
        send_reply(node, poll->sequence);
    } else if (poll->page == BMS_PACK_POLL_PAGE_PACK_VOLTAGES_CHOICE) {
        send_voltages(node, poll->sequence);
    } else if (poll->page == BMS_PACK_POLL_PAGE_PACK_LINES_CHOICE) {
        send_lines(node, poll->sequence);
    } else if (poll->page == BMS_PACK_POLL_PAGE_PACK_IDENTITY_CHOICE) {
        send_identity(node, poll->sequence);
        node->restarted = false;
    }
}

void relay_node_handle(struct relay_node *node, const struct frame *frame)
{
    struct bms_relay_command_t command;
    struct bms_pack_poll_t poll;

    relay_node_guard(node); /* First, so that a late command cannot renew a lease that has ended. */
    if (frame->id == BMS_RELAY_COMMAND_FRAME_ID + node->id &&
        bms_relay_command_unpack(&command, frame->data, frame->length) == 0) {
        obey(node, &command);
    } else if (frame->id == BMS_PACK_POLL_FRAME_ID + node->id &&
               bms_pack_poll_unpack(&poll, frame->data, frame->length) == 0) {
        answer(node, &poll);
    }
}
