#include "common.h"

#include "bms.h"

#define MAX_LEASE_DS 100
#define LONGEST_MEAN_MS 2500u /* more than the longest period */
#define REPEAT_MS 50u

void lease_start(struct lease *lease, uint8_t length_ds, uint32_t now_ms)
{
    lease->start_ms = now_ms;
    lease->length_ms = (uint16_t)(100 * clamp(length_ds, 0, MAX_LEASE_DS));
}

bool lease_has_ended(const struct lease *lease, uint32_t now_ms)
{
    /* An unsigned difference is right across a wrap; comparing with a deadline is not. */
    return now_ms - lease->start_ms >= lease->length_ms;
}

void reading_take(struct reading *reading, enum input input, uint8_t index, uint32_t now_ms)
{
    reading->valid = board_read(input, index, &reading->value);
    reading->taken_ms = now_ms;
}

void reading_expire(struct reading *reading, uint32_t max_age_ms, uint32_t now_ms)
{
    if (now_ms - reading->taken_ms > max_age_ms) {
        reading->valid = false;
    }
}

int32_t clamp(int32_t value, int32_t lowest, int32_t highest)
{
    return value < lowest ? lowest : value > highest ? highest : value;
}

int32_t to_raw(int32_t value, int32_t step, int32_t lowest_raw, int32_t highest_raw)
{
    /* Clamp first, so that rounding cannot overflow. */
    value = clamp(value, lowest_raw * step, highest_raw * step);
    return (value + (value < 0 ? -step : step) / 2) / step;
}

static void meter_restart(struct meter *meter, uint32_t now_ms)
{
    meter->sum_ma = 0;
    meter->samples = 0;
    meter->since_ms = now_ms;
}

void meter_sample(struct meter *meter, enum input input, uint32_t now_ms)
{
    reading_take(&meter->latest_ma, input, 0, now_ms);
    if (meter->latest_ma.valid) {
        meter->sum_ma += meter->latest_ma.value;
        meter->samples++;
    }
}

void meter_expire(struct meter *meter, uint32_t now_ms)
{
    reading_expire(&meter->latest_ma, MAX_AGE_MS, now_ms);
    reading_expire(&meter->sent_ma, REPEAT_MS, now_ms);
    /* With no master, what flowed long ago must not reach the next one. */
    if (now_ms - meter->since_ms > LONGEST_MEAN_MS) {
        meter_restart(meter, now_ms);
    }
}

const struct reading *meter_mean_ma(struct meter *meter, uint8_t sequence, uint32_t now_ms)
{
    if (!meter->sent_ma.valid || sequence != meter->sequence) {
        meter->sent_ma = meter->latest_ma;
        if (meter->samples > 0) {
            meter->sent_ma.value = (int32_t)(meter->sum_ma / meter->samples);
        }
        meter->sent_ma.taken_ms = now_ms;
        meter->sequence = sequence;
        meter_restart(meter, now_ms);
    }
    return &meter->sent_ma;
}

int32_t meter_current_raw(struct meter *meter, uint8_t sequence, uint32_t now_ms)
{
    const int32_t none = BMS_PACK_REPLY_CURRENT_NO_READING_CHOICE;
    const struct reading *mean_ma = meter_mean_ma(meter, sequence, now_ms);

    return mean_ma->valid ? to_raw(mean_ma->value, 10, none + 1, -(none + 1)) : none;
}
