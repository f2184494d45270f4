/* What both kinds of node share: leases, readings that age, the mean current, and scaling. */
#ifndef COMMON_H
#define COMMON_H

#include "board.h"

#define PROTOCOL_VERSION 1
#define MAX_AGE_MS 100u

struct lease {
    uint32_t start_ms;
    uint16_t length_ms;
};

struct reading {
    int32_t value;
    uint32_t taken_ms;
    bool valid;
};

/* A current, averaged from one cycle's poll to the next. */
struct meter {
    struct reading latest_ma;
    int64_t sum_ma;
    uint16_t samples;
    uint32_t since_ms;
    struct reading sent_ma; /* for a repeat of the poll */
    uint8_t sequence;
};

/* `length_ds` is the Lease signal as sent, in tenths of a second. */
void lease_start(struct lease *lease, uint8_t length_ds, uint32_t now_ms);
bool lease_has_ended(const struct lease *lease, uint32_t now_ms);

void reading_take(struct reading *reading, enum input input, uint8_t index, uint32_t now_ms);

/* Marks an old reading for good, or it would look new again when the clock wraps. */
void reading_expire(struct reading *reading, uint32_t max_age_ms, uint32_t now_ms);

int32_t clamp(int32_t value, int32_t lowest, int32_t highest);

/* The nearest whole number of steps, clamped to a signal's range. */
int32_t to_raw(int32_t value, int32_t step, int32_t lowest_raw, int32_t highest_raw);

void meter_sample(struct meter *meter, enum input input, uint32_t now_ms);
void meter_expire(struct meter *meter, uint32_t now_ms);

/* The mean for a poll with this sequence number. */
const struct reading *meter_mean_ma(struct meter *meter, uint8_t sequence, uint32_t now_ms);

/* That mean as the Current signal, which is the same in every message. */
int32_t meter_current_raw(struct meter *meter, uint8_t sequence, uint32_t now_ms);

#endif
