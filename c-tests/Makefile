# A Makefile to copy: `make` builds the demo with librace's flags, and `make check` runs it under librace.
# The demo has a race, so `make check` fails.
RACE ?= $(firstword $(wildcard ../target/release/race) race)
CFLAGS ?= -O1
override CFLAGS += $(shell $(RACE) flags --compile --compiler '$(CC)')
override LDLIBS += $(shell $(RACE) flags --link --compiler '$(CC)')

.PHONY: check clean

demo: demo.o

check: demo
	$(RACE) run -- ./demo

clean:
	$(RM) demo demo.o
