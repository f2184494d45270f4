BUILD ?= build
DBC ?= ../dbc/bms.dbc
PYTHON ?= python3
CROSS ?= arm-none-eabi-
CFLAGS ?= -O2

# For the STM32 images; docs/nodes.md explains them.
BITRATE ?= 500000
MIN_BLEED_MV ?= 3000
MOSFET_MAX_MW ?= 750
CURRENT_SPAN_MA ?= 25000

# The checkout's cantools, or the one on PATH, or else one in a venv of our own.
OWN_CANTOOLS := $(BUILD)/venv/bin/cantools
CANTOOLS ?= $(firstword $(wildcard ../.venv/bin/cantools) $(shell command -v cantools) $(OWN_CANTOOLS))

STRICT := -std=c99 -pedantic -Wall -Wextra -Werror -Ilogic -I$(BUILD)
HEADERS := $(wildcard logic/*.h linux/*.h stm32/*.h)
LOGIC := $(wildcard logic/*.c)
SHARED_OBJECTS := $(BUILD)/linux/board.o $(BUILD)/logic/common.o $(BUILD)/bms.o
CELL_OBJECTS := $(BUILD)/linux/cell_main.o $(BUILD)/logic/cell_node.o $(BUILD)/logic/regulator.o $(SHARED_OBJECTS)
RELAY_OBJECTS := $(BUILD)/linux/relay_main.o $(BUILD)/logic/relay_node.o $(SHARED_OBJECTS)

.PHONY: all stm32 clean FORCE
.DELETE_ON_ERROR:

all: $(BUILD)/cell-node $(BUILD)/relay-node

$(BUILD)/cell-node: $(CELL_OBJECTS)
	$(CC) $(CFLAGS) $(LDFLAGS) $^ -o $@

$(BUILD)/relay-node: $(RELAY_OBJECTS)
	$(CC) $(CFLAGS) $(LDFLAGS) $^ -o $@

$(BUILD)/%.o: %.c $(HEADERS) $(BUILD)/bms.c
	@mkdir -p $(@D)
	$(CC) $(STRICT) $(CFLAGS) -c $< -o $@

$(BUILD)/bms.o: $(BUILD)/bms.c
	$(CC) $(STRICT) $(CFLAGS) -c $< -o $@

# This writes bms.h too.
$(BUILD)/bms.c: $(DBC) | $(filter $(OWN_CANTOOLS),$(CANTOOLS))
	@mkdir -p $(@D)
	$(CANTOOLS) generate_c_source --no-floating-point-numbers --database-name bms --output-directory $(@D) $<

$(OWN_CANTOOLS):
	$(PYTHON) -m venv $(BUILD)/venv
	$(BUILD)/venv/bin/pip install --quiet "cantools>=40"

stm32: $(BUILD)/cell-node.bin $(BUILD)/relay-node.bin

SETTINGS := -DBITRATE=$(BITRATE) -DMIN_BLEED_MV=$(MIN_BLEED_MV) -DCURRENT_SPAN_MA=$(CURRENT_SPAN_MA)
SETTINGS += -DMOSFET_MAX_MW=$(MOSFET_MAX_MW)
CHIP := $(addprefix stm32/,startup.c chip.c adc.c can.c dac.c ntc.c) logic/common.c logic/regulator.c $(BUILD)/bms.c

# It changes only when a setting does, and so rebuilds the images.
$(BUILD)/settings: FORCE
	@mkdir -p $(@D)
	@echo '$(SETTINGS)' | cmp -s - $@ || echo '$(SETTINGS)' >$@

# cantools emits range checks on doubles whatever it is told. --gc-sections drops them, as nothing calls them.
.PRECIOUS: $(BUILD)/%-node.elf
$(BUILD)/%-node.elf: stm32/%_main.c logic/%_node.c $(CHIP) $(HEADERS) stm32/stm32f103c8.ld $(BUILD)/settings
	$(CROSS)gcc $(STRICT) $(SETTINGS) -mcpu=cortex-m3 -mthumb -O2 -g -ffunction-sections -fdata-sections \
	    --specs=nano.specs -nostartfiles -T stm32/stm32f103c8.ld -Wl,--gc-sections,--fatal-warnings $(filter %.c,$^) -o $@

$(BUILD)/%.bin: $(BUILD)/%.elf
	@if $(CROSS)nm $< | grep -E ' (__aeabi_(c?[df]|u?[il]2[df])|_?malloc|_sbrk)'; then \
	    echo "floating point or allocation is linked in" >&2; exit 1; fi
	$(CROSS)objcopy -O binary $< $@
	@echo "$@: $$(wc -c <$@) bytes"

clean:
	rm -rf $(BUILD)
