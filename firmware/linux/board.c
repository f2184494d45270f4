/* A pretend board: frames on SocketCAN, inputs from lines on stdin, outputs as lines on stdout. */
#define _DEFAULT_SOURCE

#include <errno.h>
#include <linux/can.h>
#include <linux/can/raw.h>
#include <net/if.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

#include "cell_node.h"
#include "host.h"

/* Longer than a round of samples: the logic makes up for the rounds that it slept through. */
#define WAIT_MS 20

#define THRESHOLD_MV 700 /* of the pretend MOSFET */

static const struct {
    const char *name;
    uint8_t count;
    bool wired; /* at the start */
    int32_t initial;
} INPUTS[INPUT_COUNT] = {
    [INPUT_CELL_MV] = {"cell_mv", MAX_CELLS, true, 3700},
    [INPUT_TEMPERATURE_MDEGC] = {"temperature_mdegc", MAX_TEMPERATURES, true, 25000},
    [INPUT_CURRENT_MA] = {"current_ma", 1, true, 0},
    [INPUT_PACK_MV] = {"pack_mv", 1, false, 0},
    [INPUT_LOAD_MV] = {"load_mv", 1, false, 0},
    [INPUT_ISOLATION_KOHM] = {"isolation_kohm", 1, false, 0},
    [INPUT_INTERLOCK] = {"interlock", 1, false, 0},
    [INPUT_FEEDBACK] = {"feedback", 4, false, 0},
    [INPUT_NEGATIVE_FEEDBACK] = {"negative_feedback", 1, false, 0},
    [INPUT_KEY] = {"key", 1, false, 0},
    [INPUT_PLUG] = {"plug", 1, false, 0},
    [INPUT_BLEED_MA] = {"leak_ma", 1, true, 0},
};
static const char *const OUTPUT_NAMES[] = {
    "charge", "discharge", "main", "precharge", "fan", "alarm", "negative", "spare",
};

static struct reading inputs[INPUT_COUNT][MAX_CELLS];
static uint16_t dac;
static int can_fd = -1;
static int stdin_fd = STDIN_FILENO;

uint32_t board_now_ms(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint32_t)now.tv_sec * 1000u + (uint32_t)(now.tv_nsec / 1000000);
}

/* The pretend MOSFET passes 1 mA for each millivolt above its threshold, until its resistor allows no more. */
static int32_t mosfet_ma(void)
{
    const int32_t cell_mv = clamp(inputs[INPUT_CELL_MV][0].value, 0, INT16_MAX);

    return clamp(cell_mv * dac / DAC_FULL_SCALE - THRESHOLD_MV, 0, 1000 * cell_mv / HOST_RESISTOR_MOHM);
}

bool board_read(enum input input, uint8_t index, int32_t *value)
{
    *value = inputs[input][index].value;
    if (input == INPUT_BLEED_MA) {
        *value = clamp(*value, 0, MAX_BLEED_MA) + mosfet_ma();
    }
    return inputs[input][index].valid;
}

uint8_t board_set_bleed(uint8_t cell, uint8_t level_pct)
{
    static uint8_t levels_pct[MAX_CELLS];

    if (level_pct != levels_pct[cell]) {
        printf("bleed_pct.%d = %d\n", cell + 1, level_pct);
    }
    levels_pct[cell] = level_pct;
    return level_pct;
}

void board_set_dac(uint16_t drive)
{
    const int drive_pct = 100 * drive / DAC_FULL_SCALE;

    if (drive_pct != 100 * dac / DAC_FULL_SCALE) {
        printf("dac_pct = %d\n", drive_pct);
    }
    dac = drive;
}

void board_set_outputs(uint8_t outputs)
{
    static uint8_t previous;

    for (size_t bit = 0; bit < sizeof OUTPUT_NAMES / sizeof *OUTPUT_NAMES; bit++) {
        if (((outputs ^ previous) >> bit) & 1) {
            printf("%s = %d\n", OUTPUT_NAMES[bit], (outputs >> bit) & 1);
        }
    }
    previous = outputs;
}

bool board_receive(struct frame *frame)
{
    struct can_frame received;

    /* A link that is down is the same as silence: the leases run out. */
    if (recv(can_fd, &received, sizeof received, MSG_DONTWAIT) != (ssize_t)sizeof received) {
        if (errno != EAGAIN) {
            perror("receive");
        }
        return false;
    }
    frame->id = (uint16_t)received.can_id;
    frame->length = received.can_dlc;
    memcpy(frame->data, received.data, sizeof frame->data);
    return true;
}

void board_send(const struct frame *frame)
{
    struct can_frame sent = {.can_id = frame->id, .can_dlc = frame->length};

    memcpy(sent.data, frame->data, frame->length);
    if (send(can_fd, &sent, sizeof sent, MSG_DONTWAIT) < 0) {
        perror("send");
    }
}

static bool parse_number(const char *text, int32_t lowest, int32_t highest, int32_t *value)
{
    char *end;
    const long long number = strtoll(text, &end, 10);

    if (end == text || *end != '\0' || number < lowest || number > highest) {
        return false;
    }
    *value = (int32_t)number;
    return true;
}

/* NAME = VALUE sets all inputs of a kind, and NAME.NUMBER = VALUE one of them. */
static bool set_input(const char *line)
{
    char name[32], value[32], extra;
    struct reading setting = {0};
    int32_t number = 0;

    if (sscanf(line, " %31[^= ] = %31s %c", name, value, &extra) != 2) {
        return false;
    }
    setting.valid = strcmp(value, "none") != 0;
    if (setting.valid && !parse_number(value, INT32_MIN, INT32_MAX, &setting.value)) {
        return false;
    }

    char *dot = strchr(name, '.');

    if (dot) {
        *dot = '\0';
    }
    for (int input = 0; input < INPUT_COUNT; input++) {
        if (strcmp(name, INPUTS[input].name) == 0 && (!dot || parse_number(dot + 1, 1, INPUTS[input].count, &number))) {
            for (int index = 0; index < INPUTS[input].count; index++) {
                if (!dot || index + 1 == number) {
                    inputs[input][index] = setting;
                }
            }
            return true;
        }
    }
    return false;
}

/* Not fgets, which would block on half a line and hide whole ones from poll. */
static void read_stdin(void)
{
    static char line[80];
    static size_t length;
    static bool too_long;
    char chunk[256];
    const ssize_t count = read(stdin_fd, chunk, sizeof chunk);

    if (count <= 0) {
        stdin_fd = -1; /* or poll would report it for ever */
    }
    for (ssize_t at = 0; at < count; at++) {
        if (chunk[at] == '\n') {
            line[length] = '\0';
            if (too_long || (length > 0 && !set_input(line))) {
                fprintf(stderr, "ignored \"%s\": expected a line like cell_mv.1 = 3700 or current_ma = none\n", line);
            }
            length = 0;
            too_long = false;
        } else if (length < sizeof line - 1) {
            line[length++] = chunk[at];
        } else {
            too_long = true;
        }
    }
}

bool host_parse_byte(const char *text, uint8_t *value)
{
    int32_t number;

    if (!parse_number(text, 0, UINT8_MAX, &number)) {
        return false;
    }
    *value = (uint8_t)number;
    return true;
}

void host_open(const char *channel, uint16_t first_id, uint16_t second_id)
{
    /* With the two flags in the mask, remote frames and 29-bit IDs do not match. */
    const canid_t mask = CAN_SFF_MASK | CAN_EFF_FLAG | CAN_RTR_FLAG;
    const struct can_filter filters[] = {{first_id, mask}, {second_id, mask}};
    const struct sockaddr_can address = {.can_family = AF_CAN, .can_ifindex = (int)if_nametoindex(channel)};

    if (address.can_ifindex == 0 || (can_fd = socket(AF_CAN, SOCK_RAW, CAN_RAW)) < 0 ||
        setsockopt(can_fd, SOL_CAN_RAW, CAN_RAW_FILTER, filters, sizeof filters) < 0 ||
        bind(can_fd, (const struct sockaddr *)&address, sizeof address) < 0) {
        perror(channel);
        exit(EXIT_FAILURE);
    }
    for (int input = 0; input < INPUT_COUNT; input++) {
        for (int index = 0; index < INPUTS[input].count; index++) {
            inputs[input][index] = (struct reading){.value = INPUTS[input].initial, .valid = INPUTS[input].wired};
        }
    }
    signal(SIGTTIN, SIG_IGN); /* A background job then loses its stdin instead of being stopped. */
    setvbuf(stdout, NULL, _IOLBF, 0);
    printf("listening on %s\n", channel);
}

uint32_t host_serial(void)
{
    return (uint32_t)getpid();
}

void host_wait(void)
{
    struct pollfd sources[] = {{.fd = stdin_fd, .events = POLLIN}, {.fd = can_fd, .events = POLLIN}};

    if (poll(sources, 2, WAIT_MS) > 0 && sources[0].revents) {
        read_stdin();
    }
}
