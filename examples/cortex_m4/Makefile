BUNDLE ?= ../../artifacts/demo.podstep
PYTHON ?= python3
TARGET = -mcpu=cortex-m4 -mthumb -mfpu=fpv4-sp-d16 -mfloat-abi=hard
OPTIONS = -O2 -Wall -Wextra -Wdouble-promotion -fno-math-errno -ffunction-sections -fdata-sections
LINK = -nostartfiles --specs=nano.specs -T memory.ld -Wl,--gc-sections,--print-memory-usage
EMULATE = qemu-system-arm -machine mps2-an386 -display none -icount shift=0 -chardev stdio,id=console \
	-semihosting-config enable=on,target=native,chardev=console -kernel

.PHONY: run outputs
run: build/firmware.elf build/samples.bin
	@$(EMULATE) $< </dev/null

# MODEL is a folder that `podstep export --to c --name model` wrote.
outputs: outputs.c board.c $(MODEL)/model.c
	arm-none-eabi-gcc $(TARGET) $(OPTIONS) -I$(MODEL) $^ $(LDFLAGS) $(LINK) -lm -o build/outputs.elf
	@$(EMULATE) build/outputs.elf </dev/null

build/firmware.elf: firmware.c board.c build/plate.c board.h memory.ld
	arm-none-eabi-gcc $(TARGET) $(OPTIONS) -Ibuild $(filter %.c,$^) $(LDFLAGS) $(LINK) -lm -o $@

build/plate.c: $(BUNDLE)
	podstep export $< --to c --name plate --no-field --precision float32 -o build >/dev/null

build/samples.bin: plant.py | build/plate.c
	$(PYTHON) $<
