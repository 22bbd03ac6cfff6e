/* What the firmware needs of its board. On a real one, these are the ADC and the UART. */
#include <stddef.h>
#include <stdint.h>

/* Waits for the next sample. Returns 0 when there are no more. */
int board_sample(void *sample, size_t size);

void board_print(const char *text);
void board_print_number(float value, int decimals, const char *after);

/* Counts instructions under qemu's -icount, to the nearest 40, since the last call. */
uint32_t board_instructions(void);
