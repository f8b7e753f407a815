// Hand-offs through the kernel.
#include "test.h"
#include <poll.h>
#include <signal.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/socket.h>

static int ends[2], others[2], poller;
static sigset_t user_signal;

static void send_byte(int to) { CHECK(write(to, "x", 1) == 1); }
static void receive(int from, long expected) {
    char byte;
    CHECK(read(from, &byte, 1) == expected);
}
static void make_pipes(void) { CHECK(pipe(ends) == 0 && pipe(others) == 0); }
static void make_event(void) {
    struct epoll_event event = {.events = EPOLLIN};
    ends[0] = eventfd(0, 0), poller = epoll_create1(0);
    CHECK(epoll_ctl(poller, EPOLL_CTL_ADD, ends[0], &event) == 0);
}
static void block_user_signal(void) { sigaddset(&user_signal, SIGUSR1), pthread_sigmask(SIG_BLOCK, &user_signal, NULL); }

HANDOFF(through_pipe, make_pipes(), send_byte(ends[1]), receive(ends[0], 1))
HANDOFF(through_duplicate, make_pipes(), send_byte(dup(ends[1])), receive(ends[0], 1))
HANDOFF(through_closing, make_pipes(), close(ends[1]), receive(ends[0], 0))
HANDOFF(through_socket_pair, socketpair(AF_UNIX, SOCK_STREAM, 0, ends), send(ends[1], "x", 1, 0), recv(ends[0], &(char){0}, 1, 0))
HANDOFF(through_eventfd, make_event(), eventfd_write(ends[0], 1), eventfd_read(ends[0], &(eventfd_t){0}))
HANDOFF(through_epoll, make_event(), eventfd_write(ends[0], 1), CHECK(epoll_wait(poller, &(struct epoll_event){0}, 1, -1) == 1))
HANDOFF(through_poll, make_pipes(), send_byte(ends[1]), CHECK(poll(&(struct pollfd){ends[0], POLLIN}, 1, -1) == 1))
HANDOFF(through_signal, block_user_signal(), kill(getpid(), SIGUSR1), sigwait(&user_signal, &(int){0}))

static void write_and_send(void) { write_payload(), send_byte(ends[1]); }
static void receive_and_read(void) { receive(racy ? others[0] : ends[0], 1), read_payload(); }
CASE(another_pipe_orders_nothing) { make_pipes(), send_byte(others[1]), in_turn(write_and_send, receive_and_read); } // races on the payload

static void write_and_print(void) { write_payload(), puts("one"), fflush(stdout); }
static void print_and_read(void) {
    puts("two"), fflush(stdout);
    if (racy) read_payload();
}
CASE(printing_orders_nothing) { in_turn(write_and_print, print_and_read); } // races on the payload
