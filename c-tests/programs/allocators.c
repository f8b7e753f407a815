// Threads that reuse each other's blocks. With OWN_MALLOC or WRAPPED_MALLOC the program defines malloc.
#include "test.h"
#include <malloc.h>

#ifdef OWN_MALLOC
static pthread_mutex_t heap_lock = PTHREAD_MUTEX_INITIALIZER;
static _Alignas(16) char heap[1 << 22];
static size_t heap_used;
static void *free_list;
enum { BLOCK = 4096 };

void *malloc(size_t size) {
    CHECK(size <= BLOCK);
    pthread_mutex_lock(&heap_lock);
    void *block = free_list ? free_list : heap + (heap_used += BLOCK);
    free_list = free_list ? *(void **)free_list : NULL;
    return pthread_mutex_unlock(&heap_lock), block;
}
void free(void *block) {
    if (block) pthread_mutex_lock(&heap_lock), *(void **)block = free_list, free_list = block, pthread_mutex_unlock(&heap_lock);
}
void *calloc(size_t count, size_t size) {
    void *volatile block = malloc(count * size);
    return memset(block, 0, count * size);
}
void *realloc(void *block, size_t size) { return block ? block : malloc(size); }
#endif

#ifdef WRAPPED_MALLOC
void *__libc_malloc(size_t), __libc_free(void *);
void *malloc(size_t size) { return __libc_malloc(size); }
void free(void *block) { __libc_free(block); }
#endif

static void churn(void) {
    for (int round = 0; round < 20000; round++) {
        char *block = malloc(64 + round % 2000);
        memset(block, 1, 64), KEEP(block), free(block);
    }
}
CASE(reuse) { mallopt(M_ARENA_MAX, 1), together(churn, churn), together(churn, churn), in_turn(write_payload, racy ? read_payload : step); }
