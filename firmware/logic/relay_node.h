/* A pack node: it drives the relays and the other outputs, and measures the pack as a whole. */
#ifndef RELAY_NODE_H
#define RELAY_NODE_H

#include "common.h"

enum pack_reading {
    PACK_VOLTAGE_MV,
    PACK_LOAD_MV,
    PACK_ISOLATION_KOHM,
    PACK_INTERLOCK,
    PACK_CHARGE_FEEDBACK,
    PACK_DISCHARGE_FEEDBACK,
    PACK_MAIN_FEEDBACK,
    PACK_PRECHARGE_FEEDBACK,
    PACK_NEGATIVE_FEEDBACK,
    PACK_KEY,
    PACK_PLUG,
    PACK_READING_COUNT
};

struct relay_node {
    uint8_t id;
    uint32_t serial;
    struct reading readings[PACK_READING_COUNT];
    struct meter meter;
    uint32_t round_start_ms;
    uint8_t step; /* within the round of samples */
    struct lease lease;
    uint8_t outputs; /* a set of enum output */
    bool armed;
    bool restarted;
};

/* Turns every output off. False unless the ID is 1 to 15; the node must then not be used. */
bool relay_node_init(struct relay_node *node, uint8_t id, uint32_t serial);

/* Takes one sample at most, so that a poll never waits for more. False if none was due. */
bool relay_node_measure(struct relay_node *node);

/* Turns everything off, and disarms, once the lease has ended. */
void relay_node_guard(struct relay_node *node);

/* Obeys a command or answers a poll for this node, and ignores any other frame. */
void relay_node_handle(struct relay_node *node, const struct frame *frame);

#endif
