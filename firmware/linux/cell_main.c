#include <stdio.h>
#include <string.h>

#include "bms.h"
#include "cell_node.h"
#include "host.h"

int main(int argc, char **argv)
{
    static struct cell_node node;
    struct cell_config config = {
        .cell_count = 1,
        .temperature_count = 1,
        .serial = host_serial(),
        .min_bleed_mv = 3000,
        .max_bleed_mdegc = 60000,
        .circuit = {.resistor_mohm = HOST_RESISTOR_MOHM, .mosfet_max_mw = 750},
    };
    struct frame frame;

    config.regulates_bleed = argc == 4 && strcmp(argv[3], "regulated") == 0;
    if (argc < 3 || argc > 5 || !host_parse_byte(argv[2], &config.id) ||
        (argc > 3 && !config.regulates_bleed && !host_parse_byte(argv[3], &config.cell_count)) ||
        (argc > 4 && !host_parse_byte(argv[4], &config.temperature_count)) || !cell_node_init(&node, &config)) {
        fputs("usage: cell-node CHANNEL ID [CELLS [TEMPERATURES]]\n"
              "       cell-node CHANNEL ID regulated\n"
              "ID is 1 to 250, CELLS 1 to 24 and TEMPERATURES 0 to 12; both are 1 by default.\n",
              stderr);
        return 2;
    }

    const uint16_t poll_id = BMS_CELL_POLL_FRAME_ID + config.id;

    host_open(argv[1], poll_id, poll_id);
    for (;;) {
        host_wait();
        /* Pretend samples take no time, so catch up on all of them before answering. */
        while (cell_node_measure(&node)) {
        }
        cell_node_guard(&node);
        if (board_receive(&frame)) {
            cell_node_handle(&node, &frame);
        }
    }
}
