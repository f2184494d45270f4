#include "common.h"

#include "bms.h"

#define MAX_LEASE_DS 100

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

int32_t current_raw(const struct reading *current_ma)
{
    const int32_t none = BMS_PACK_REPLY_CURRENT_NO_READING_CHOICE;

    return current_ma->valid ? to_raw(current_ma->value, 10, none + 1, -(none + 1)) : none;
}
