#include "chip.h"

#define CLOCK_KHZ 24000u
#define WATCHDOG_TICKS 1000u /* of its own oscillator over 4: 0.1 s, and 67 to 133 ms between chips */
#define MAX_POLLS 50000u
#define MAX_LOOPS_PER_MS 1000u /* A turn takes over 100 cycles. */
#define FIRST_STRAP 8

static void start_watchdog(void)
{
    IWDG_KR = KR_START;
    IWDG_KR = KR_UNLOCK;
    IWDG_PR = 0;
    IWDG_RLR = WATCHDOG_TICKS - 1;
    chip_await(&IWDG_SR, UINT32_MAX, 0);
    IWDG_KR = KR_FEED;
}

/* The internal oscillator is too loose for CAN, so with no crystal the node stays off. */
static void start_crystal(void)
{
    RCC_CR |= CR_HSEON;
    chip_await(&RCC_CR, CR_HSERDY, CR_HSERDY);
    RCC_CR |= CR_CSSON; /* If it stops later, the chip raises an NMI, which halts. */
    RCC_CFGR = CFGR_HSE_TIMES_3;
    RCC_CR |= CR_PLLON;
    chip_await(&RCC_CR, CR_PLLRDY, CR_PLLRDY);
    RCC_CFGR |= CFGR_SW_PLL;
    chip_await(&RCC_CFGR, CFGR_SWS, CFGR_SWS_PLL);
}

/* A clock takes a moment to start, and a write before then may be lost. ST's own drivers wait by reading back. */
void chip_enable_clocks(volatile uint32_t *enables, uint32_t peripherals)
{
    *enables |= peripherals;
    (void)*enables;
}

void chip_start(void)
{
    start_watchdog();
    start_crystal();
    chip_enable_clocks(&RCC_APB2ENR, APB2_GPIOA | APB2_GPIOB | APB2_ADC1);
    chip_enable_clocks(&RCC_APB1ENR, APB1_TIM2 | APB1_CAN);
    TIM_PSC(TIM2) = CLOCK_KHZ - 1;
    TIM_ARR(TIM2) = UINT16_MAX;
    TIM_EGR(TIM2) = EGR_UG;
    TIM_CR1(TIM2) = CR1_CEN;
}

/* Leases rest on the millisecond count, so a loop that turns while that stands still is as bad as a hung one. */
void chip_feed_watchdog(void)
{
    static uint32_t last_ms, turns;
    const uint32_t now_ms = board_now_ms();

    turns = now_ms == last_ms ? turns + 1 : 0;
    last_ms = now_ms;
    if (turns > MAX_LOOPS_PER_MS) {
        chip_halt();
    }
    IWDG_KR = KR_FEED;
}

/* It is also every fault's handler, so it uses no stack and trusts no state. */
void chip_halt(void)
{
    RCC_APB2RSTR = APB2_GPIOA | APB2_GPIOB;
    for (;;) {
    }
}

void chip_await(const volatile uint32_t *address, uint32_t mask, uint32_t value)
{
    for (uint32_t polls = 0; (*address & mask) != value; polls++) {
        if (polls == MAX_POLLS) {
            chip_halt();
        }
    }
}

/* The timer has 16 bits, and the watchdog sees to it that this is called before they wrap twice. */
uint32_t board_now_ms(void)
{
    static uint32_t now_ms;

    now_ms += (uint16_t)(TIM_CNT(TIM2) - now_ms);
    return now_ms;
}

void chip_sleep_ms(uint32_t duration_ms)
{
    const uint32_t start_ms = board_now_ms();

    for (uint32_t polls = 0; board_now_ms() - start_ms <= duration_ms; polls++) {
        if (polls == MAX_POLLS) {
            chip_halt();
        }
    }
}

void chip_set_pin_mode(uint32_t port, unsigned pin, enum pin_mode mode)
{
    const unsigned shift = 4 * (pin % 8);

    if (mode == PIN_PULLED_UP) {
        GPIO_BSRR(port) = BIT(pin);
    }
    GPIO_CR(port, pin) = (GPIO_CR(port, pin) & ~(UINT32_C(0xF) << shift)) | (uint32_t)mode << shift;
}

uint8_t chip_read_straps(unsigned count)
{
    for (unsigned strap = 0; strap < count; strap++) {
        chip_set_pin_mode(GPIOB, FIRST_STRAP + strap, PIN_PULLED_UP);
    }
    chip_sleep_ms(1);
    return (uint8_t)(~GPIO_IDR(GPIOB) >> FIRST_STRAP & (BIT(count) - 1));
}

/* FNV-1a of all 96 bits, since chips of one wafer differ in only a few of them. */
uint32_t chip_serial(void)
{
    uint32_t hash = 2166136261u;

    for (unsigned byte = 0; byte < 12; byte++) {
        hash = (hash ^ (uint8_t)(UNIQUE_ID(byte / 4) >> 8 * (byte % 4))) * 16777619u;
    }
    return hash;
}
