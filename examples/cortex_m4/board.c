/* Start-up for the Cortex-M4 of qemu's mps2-an386. Input and output go through semihosting. */
#include "board.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define COPROCESSOR_ACCESS REGISTER(0xE000ED88)
#define SYSTICK_CONTROL REGISTER(0xE000E010)
#define SYSTICK_RELOAD REGISTER(0xE000E014)
#define SYSTICK_VALUE REGISTER(0xE000E018)
#define PAINT 0xA5C3A5C3

enum { OPEN = 0x01, WRITE_TEXT = 0x04, READ = 0x06, EXIT = 0x18 };

extern uint32_t stack_bottom[], stack_top[], data_start[], data_end[], data_image[], bss_end[];
int main(void);

static int semihost(int operation, const void *argument)
{
    register int r0 __asm__("r0") = operation;
    register const void *r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
    return r0;
}

int board_sample(void *sample, size_t size)
{
    static const char name[] = "build/samples.bin";
    static int file;

    if (!file) file = semihost(OPEN, (uintptr_t[]){(uintptr_t)name, 1, sizeof name - 1});
    return file > 0 && semihost(READ, (uintptr_t[]){file, (uintptr_t)sample, size}) == 0;
}

void board_print(const char *text) { semihost(WRITE_TEXT, text); }

void board_print_number(float value, int decimals, const char *after)
{
    char text[16] = "", *start = text + sizeof text - 1;

    for (int i = 0; i < decimals; i++) value *= 10;
    for (uint32_t n = (uint32_t)((value < 0 ? -value : value) + 0.5f); n || decimals >= 0; n /= 10) {
        *--start = (char)('0' + n % 10);
        if (--decimals == 0) *--start = '.';
    }
    if (value < 0) *--start = '-';
    board_print(start);
    board_print(after);
}

uint32_t board_instructions(void)
{
    static uint32_t last;
    const uint32_t now = SYSTICK_VALUE, ticks = (last - now) & 0xFFFFFF;

    last = now;
    return 40 * ticks; /* The clock is 25 MHz, and qemu gives each instruction a nanosecond. */
}

static void stop(int failed) { semihost(EXIT, (void *)(failed ? 0x20023 : 0x20026)); }
static void fault(void) { stop(1); }

void reset(void)
{
    volatile uint32_t *word, *in_use;
    int failed;

    COPROCESSOR_ACCESS |= 0xF << 20; /* The floating-point unit is off at reset. */
    __asm__ volatile("dsb\n isb\n mov %0, sp" : "=r"(in_use) : : "memory");
    for (word = data_start; word < bss_end; word++)
        *word = word < data_end ? data_image[word - data_start] : 0;
    for (word = stack_bottom; word < in_use; word++) *word = PAINT;
    SYSTICK_RELOAD = 0xFFFFFF;
    SYSTICK_CONTROL = 5;

    failed = main();

    for (word = stack_bottom; *word == PAINT; word++) {}
    board_print("stack bytes used: ");
    board_print_number(4 * (stack_top - word), 0, "\n");
    stop(failed || word == stack_bottom);
}

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[3])(void);
} vectors = {stack_top, {reset, fault, fault}};
