#include "chip.h"

#define RUNNING (CR2_ADON | CR2_SOFTWARE_TRIGGER | CR2_TSVREFE)
#define LONGEST_SAMPLING 0x00FFFFFFu /* 20 µs on eight channels; the reference needs 17.1 */
#define MAX_POLLS 300                /* A conversion is 504 cycles, and a poll at least four. */

void adc_start(void)
{
    ADC_SMPR1 = LONGEST_SAMPLING;
    ADC_SMPR2 = LONGEST_SAMPLING;
    ADC_CR2 = RUNNING;
    chip_sleep_ms(1);
    ADC_CR2 = RUNNING | CR2_RSTCAL;
    chip_await(&ADC_CR2, CR2_RSTCAL, 0);
    ADC_CR2 = RUNNING | CR2_CAL;
    chip_await(&ADC_CR2, CR2_CAL, 0);
}

bool adc_add(unsigned channel, int32_t *sum)
{
    ADC_SR = 0; /* A result that came too late must not pass for this one. */
    ADC_SQR3 = channel;
    ADC_CR2 = RUNNING | CR2_SWSTART;
    for (int polls = 0; polls < MAX_POLLS; polls++) {
        if (ADC_SR & SR_EOC) {
            *sum += (int32_t)(ADC_DR & ADC_FULL_SCALE);
            return true;
        }
    }
    return false;
}

bool adc_burst(unsigned channel, int32_t *sum)
{
    *sum = 0;
    for (int count = 0; count < ADC_BURST; count++) {
        if (!adc_add(channel, sum)) {
            return false;
        }
    }
    return true;
}
