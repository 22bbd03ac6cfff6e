# Builds firmware.c with the exported model in c/, and runs it on an emulated Cortex-M4.
CC = arm-none-eabi-gcc
CFLAGS = -mcpu=cortex-m4 -mthumb -mfpu=fpv4-sp-d16 -mfloat-abi=hard -O2 -Wall -Wextra -Ic \
	-fno-math-errno -ffunction-sections -fdata-sections
LDFLAGS = --specs=rdimon.specs -Wl,--gc-sections,--undefined=vectors,--section-start=.vectors=0
.DELETE_ON_ERROR:

governor.csv: firmware.elf
	qemu-system-arm -machine mps2-an386 -display none -semihosting -kernel $< </dev/null >$@

firmware.elf: firmware.c c/cooling.c
	$(CC) $(CFLAGS) $^ $(LDFLAGS) -lm -o $@
