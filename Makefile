CARGO ?= cargo
PREFIX ?= /usr/local
RELEASE := target/release
DIST := target/dist

.PHONY: all demo test bench field install dist clean

all:
	$(CARGO) build --release --locked --package librace
	$(RELEASE)/race lib --unpack $(RELEASE)

# The demo is meant to race, so status 66 is its success.
demo: all
	$(RELEASE)/race cc -O1 c-tests/demo.c -o target/demo
	$(RELEASE)/race run -- target/demo; test $$? -eq 66

test: all
	$(CARGO) test --release --locked

bench: all
	$(CARGO) run --release --locked --package librace-bench -- $(BENCH)

# A `race` named by FIELD_RACE is used as it is.
field: $(if $(FIELD_RACE),,all)
	python3 -B field/main.py $(FIELD)

install: all
	sh packaging/install.sh "$(RELEASE)/race" "$(DESTDIR)$(PREFIX)"

dist: all
	sh packaging/dist.sh "$(RELEASE)/race" "$(DIST)"

clean:
	$(CARGO) clean
