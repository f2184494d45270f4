/* A cell node: it measures 1 to 24 cells and up to 12 temperatures, and bleeds the cells. */
#ifndef CELL_NODE_H
#define CELL_NODE_H

#include "common.h"
#include "regulator.h"

#define MAX_CELLS 24
#define MAX_TEMPERATURES 12
#define WINDOW_SAMPLES 15

struct cell_config {
    uint8_t id; /* 1 to 250 */
    uint8_t cell_count;
    uint8_t temperature_count;
    uint32_t serial;
    bool needs_calibration;  /* its readings are too far out to protect or balance by */
    int32_t min_bleed_mv;    /* a cell below this is not bled */
    int32_t max_bleed_mdegc; /* no cell is bled while any sensor is above this */
    bool regulates_bleed;    /* for one cell, and one temperature at most */
    struct bleed_circuit circuit; /* of a node that regulates */
};

struct sample {
    uint32_t taken_ms;
    uint16_t voltage_mv;
    uint8_t level_pct;
};

struct cell {
    struct sample window[WINDOW_SAMPLES];
    uint8_t oldest;       /* index into the window */
    uint8_t good_samples; /* in a row, up to a windowful */
    struct reading voltage_mv;
    uint8_t applied_pct; /* the highest level in the window */
    uint8_t level_pct;   /* in force now */
    uint8_t peak_pct;    /* the highest level since the last sample */
    bool is_asked;       /* to bleed, under a lease that still runs */
    struct lease lease;
};

struct cell_node {
    struct cell_config config;
    struct cell cells[MAX_CELLS];
    struct reading temperatures_mdegc[MAX_TEMPERATURES];
    struct meter meter;
    struct meter bleed_meter;
    struct regulator regulator;
    uint32_t round_due_ms;
    uint8_t step; /* within the round of samples */
    uint8_t next_temperature;
    bool restarted;
};

/* Turns every balancer off. False if the config is out of range; the node must then not be used. */
bool cell_node_init(struct cell_node *node, const struct cell_config *config);

/* Takes one sample at most, so that a poll never waits for more. False if none was due. */
bool cell_node_measure(struct cell_node *node);

/* Stops any bleed whose lease has ended, or whose cell is low, hot or unmeasured. */
void cell_node_guard(struct cell_node *node);

/* Answers and obeys a poll for this node, and ignores any other frame. */
void cell_node_handle(struct cell_node *node, const struct frame *frame);

#endif
