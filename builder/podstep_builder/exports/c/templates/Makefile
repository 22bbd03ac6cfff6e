# Builds the example. Add -march=native to CFLAGS for the fastest code on this machine.
CFLAGS ?= -O2 -Wall -Wextra

model_example: model_example.c model.c model.h
	$(CC) $(CFLAGS) -o $@ model_example.c model.c -lm
