/* What a node needs besides board.h to run as a Linux process. */
#ifndef HOST_H
#define HOST_H

#include "board.h"

#define HOST_RESISTOR_MOHM 5000 /* in series with the pretend MOSFET */

/* False unless the text is a whole number from 0 to 255. */
bool host_parse_byte(const char *text, uint8_t *value);

/* Listens on a SocketCAN interface for these frame IDs alone. Exits if it cannot. */
void host_open(const char *channel, uint16_t first_id, uint16_t second_id);

/* Each process counts as another board. */
uint32_t host_serial(void);

/* Sleeps until a frame or a line arrives, or it is time to measure. */
void host_wait(void);

#endif
