#include "dac.h"

#include "chip.h"

#define DAC_PIN 6 /* of port A */

/* The pin is handed to the timer last, when that is already holding it low. */
void dac_start(uint16_t steps)
{
    chip_enable_clocks(&RCC_APB1ENR, APB1_TIM3);
    TIM_ARR(TIM3) = steps - 1u;
    TIM_CCR1(TIM3) = 0;
    TIM_CCMR1(TIM3) = CCMR1_BUFFERED_PWM;
    TIM_CCER(TIM3) = CCER_CC1E;
    TIM_EGR(TIM3) = EGR_UG;
    TIM_CR1(TIM3) = CR1_CEN;
    chip_set_pin_mode(GPIOA, DAC_PIN, PIN_PERIPHERAL);
}

void board_set_dac(uint16_t drive)
{
    TIM_CCR1(TIM3) = (drive * (TIM_ARR(TIM3) + 1) + DAC_FULL_SCALE / 2) / DAC_FULL_SCALE;
}
