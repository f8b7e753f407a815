// One observed race for each line of `touch`, each on another shape of variable. With -DCLEAN, none.
#include <pthread.h>

#include <array>
#include <vector>

#include "turns.h"

struct Base {
    long id, uses;
};

struct Widget : Base {
    static int made;
    struct {
        int x, y;
    };
    union {
        int whole;
        float real;
    } value;
    std::array<short, 6> sizes;
};

namespace shop {
Widget widgets[4];
}
int grid[5][7];
long scalar;
thread_local Base mine;
std::vector<int> numbers(4);

__attribute__((noinline)) void touch(Base *mains) {
    static volatile Base local;
    grid[2][5] = 1;
    shop::widgets[1].uses = 1;
    shop::widgets[2].y = 1;
    shop::widgets[0].value.real = 1;
    shop::widgets[3].sizes[4] = 1;
    scalar = 1;
    local.uses = 1;
    mains->uses = 1;
    std::fill_n(numbers.begin(), 1, 7);
}

static void *other(void *mains) {
    await_turn(1);
    touch(static_cast<Base *>(mains));
    return nullptr;
}

int main() {
    pthread_t thread;
#ifdef CLEAN
    touch(&mine);
#endif
    pthread_create(&thread, nullptr, other, &mine);
#ifndef CLEAN
    touch(&mine);
#endif
    pass_turn();
    pthread_join(thread, nullptr);
}
