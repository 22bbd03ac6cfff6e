BUNDLE ?= ../../artifacts/demo.podstep
CFLAGS ?= -std=c99 -O2 -Wall -Wextra -pedantic

.PHONY: run
run: build/circuit
	@build/circuit

build/circuit: circuit.c build/plate.c
	$(CC) $(CFLAGS) -Ibuild $^ -lm -o $@

build/plate.c: $(BUNDLE)
	podstep export $< --to c --name plate --no-field -o build >/dev/null
