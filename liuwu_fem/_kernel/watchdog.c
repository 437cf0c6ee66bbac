/* A thread that ends the process if a signal is not acted on in time.

   Python runs its handlers only between two of its own instructions, and its threads need a lock
   that PETSc holds while it works. This thread needs neither. It reads the numbers of signals from
   the pipe that Python writes them to as they arrive. */

#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <string.h>
#include <unistd.h>

#define TICK 100 /* milliseconds */

/* watchdog.py describes these. */
struct shared {
    double patience, grace, waited;
    long long signals;
    int number, spared, pipe, other_pipe;
    char last_words[256];
};

static pthread_t main_thread;

static void *watch(void *address) {
    volatile struct shared *s = address;
    struct pollfd incoming = {s->pipe, POLLIN, 0};
    for (;;) {
        unsigned char number;
        int is_counting = s->number;
        if (poll(&incoming, 1, is_counting ? TICK : -1) > 0) {
            if (read(s->pipe, &number, 1) != 1) return 0;
            if (number < 63 && s->signals >> number & 1 && !s->number) s->number = number;
            if (s->other_pipe >= 0 && write(s->other_pipe, &number, 1) < 0) continue;
        } else if (is_counting && s->number) {
            s->waited += TICK / 1000.0;
            if (s->waited > s->grace && s->number != s->spared) {
                const char *words = (const char *)s->last_words;
                int status = 128 + s->number;
                (void)!write(2, words, strlen(words));
                poll(0, 0, 3 * TICK); /* so that no rank is ended before rank 0 has spoken */
                _exit(status);
            }
            if (s->waited > s->patience) pthread_kill(main_thread, SIGURG);
        }
    }
}

void entry(void *address) {
    pthread_t thread;
    sigset_t all, before;
    main_thread = pthread_self();
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    if (!pthread_create(&thread, 0, watch, address)) pthread_detach(thread);
    pthread_sigmask(SIG_SETMASK, &before, 0);
}
