// Records where the process is executing, at every tick of a timer that counts its CPU time. For Linux.
#define _GNU_SOURCE
#include <signal.h>
#include <stdatomic.h>
#include <stdint.h>
#include <sys/time.h>

static uint64_t *addresses;
static long room;
static atomic_long ticks;

static void on_tick(int number, siginfo_t *info, void *context) {
  mcontext_t *registers = &((ucontext_t *)context)->uc_mcontext;
  long tick = ticks++;
#ifdef __aarch64__
  if (tick < room) addresses[tick] = registers->pc;
#else
  if (tick < room) addresses[tick] = registers->gregs[REG_RIP];
#endif
}

void start(uint64_t *table, long size) {
  addresses = table, room = size, ticks = 0;
  sigaction(SIGPROF, &(struct sigaction){.sa_sigaction = on_tick, .sa_flags = SA_SIGINFO | SA_RESTART}, 0);
  struct timeval millisecond = {.tv_usec = 1000};
  setitimer(ITIMER_PROF, &(struct itimerval){millisecond, millisecond}, 0);
}

// Returns the number of ticks.
long stop(void) {
  setitimer(ITIMER_PROF, &(struct itimerval){0}, 0);
  return ticks;
}
