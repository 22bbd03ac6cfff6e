# Builds firmware.c with the exported model in c/, and runs it on an emulated Cortex-M4.
BOARD = ../cortex_m4
TARGET = -mcpu=cortex-m4 -mthumb -mfpu=fpv4-sp-d16 -mfloat-abi=hard
OPTIONS = -O2 -Wall -Wextra -fno-math-errno -ffunction-sections -fdata-sections
LINK = -nostartfiles --specs=nano.specs -T $(BOARD)/memory.ld -Wl,--gc-sections,--print-memory-usage

governor.csv: firmware.elf
	qemu-system-arm -machine mps2-an386 -display none -chardev file,id=console,path=$@ \
		-semihosting-config enable=on,target=native,chardev=console -kernel $< </dev/null

firmware.elf: firmware.c c/cooling.c $(BOARD)/board.c
	arm-none-eabi-gcc $(TARGET) $(OPTIONS) -Ic -I$(BOARD) $^ $(LINK) -lm -o $@
