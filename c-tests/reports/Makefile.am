check_PROGRAMS = racy clean_twin
racy_SOURCES = counter_main.c counter.c
clean_twin_SOURCES = $(racy_SOURCES)
clean_twin_CPPFLAGS = -DCLEAN
TESTS = $(check_PROGRAMS)
