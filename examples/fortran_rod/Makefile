BUNDLE ?= ../../artifacts/demo.podstep
FC = gfortran
FFLAGS ?= -std=f2008 -O2 -Wall
CFLAGS ?= -O2

.PHONY: run
run: build/rod
	@build/rod

build/rod: rod.f90 build/plate.o
	$(FC) $(FFLAGS) -Jbuild build/plate_model.f90 $^ -o $@

build/plate.o: build/plate.c

build/plate.c: $(BUNDLE)
	podstep export $< --to c --name plate -o build >/dev/null
