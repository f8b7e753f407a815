// A library for counter_main.c. With -DCLEAN its counter is atomic.
long counter;

void count(void) {
#ifdef CLEAN
    __atomic_fetch_add(&counter, 1, __ATOMIC_RELAXED);
#else
    counter++;
#endif
}
