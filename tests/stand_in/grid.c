// Runs a launch's threads one after another, in a shuffled order, since a GPU promises none.
#include <stdlib.h>
#include <ucontext.h>

typedef void Thread(Run*, uint8_t**);
#define SHUFFLED(k, count) (((k) + 1) * 2147483647ULL % (count))

void threads(Thread* thread, Run* run, uint8_t** given) {
  for (uint64_t all = run->blocks * run->threads, k = 0; k < all; k++) {
    run->block = SHUFFLED(k, all) / run->threads, run->thread = SHUFFLED(k, all) % run->threads;
    thread(run, given);
  }
}

// Where the threads of a warp meet, each has a stack and runs alone until the next meeting. Their
// order changes every time, so a missing meeting shows. Counts are of the busiest between meetings.
enum { WARP = 32, STACK = 1 << 21 };
typedef struct { Run run; void* place[5]; uint64_t values[2], meetings; int state; } Member;
enum { NEW, WAITING, ENDED };
static __thread struct { Member members[WARP], *now; void* place[5]; Thread* thread; uint8_t** given; } warp;

static __attribute__((noinline)) void go(void** place) { __builtin_longjmp(place, 1); }

static uint64_t meet(Run* run, uint64_t value, uint64_t from) {
  Member* own = (Member*)run;
  own->values[++own->meetings % 2] = value;
  if (!__builtin_setjmp(own->place)) go(warp.place);
  return warp.members[from].values[own->meetings % 2];
}

static void begin(void) {
  Member* own = warp.now;
  own->state = WAITING;
  warp.thread(&own->run, warp.given);
  own->state = ENDED;
  go(warp.place);
}

static __attribute__((noinline)) void resume(Member* member, char* stack) {
  if (__builtin_setjmp(warp.place)) return;
  if (member->state == WAITING) go(member->place);
  ucontext_t context;
  getcontext(&context);
  context.uc_stack = (stack_t){.ss_sp = stack, .ss_size = STACK}, warp.now = member;
  makecontext(&context, begin, 0);
  setcontext(&context);
}

void warps(Thread* thread, Run* run, uint8_t** given) {
  char* stacks = malloc((size_t)WARP * STACK);
  warp.thread = thread, warp.given = given;
  for (uint64_t all = run->blocks * run->threads / WARP, k = 0; k < all; k++) {
    for (uint64_t first = SHUFFLED(k, all) * WARP, i = 0; i < WARP; i++) {
      warp.members[i] = (Member){*run};
      warp.members[i].run.block = first / run->threads;
      warp.members[i].run.thread = first % run->threads + i;
    }
    for (int left = WARP, turn = 0; left; turn += 7) {
      uint64_t most[3] = {0};
      for (int i = 0; i < WARP; i++) {
        Member* it = warp.members + (i ^ turn % WARP);
        if (it->state == ENDED) continue;
        uint64_t* counts = &it->run.instructions;
        counts[0] = counts[1] = counts[2] = 0;
        resume(it, stacks + (it - warp.members) * STACK);
        for (int c = 0; c < 3; c++) most[c] = counts[c] > most[c] ? counts[c] : most[c];
        left -= it->state == ENDED, run->strays |= it->run.strays;
      }
      run->instructions += most[0], run->float64 += most[1], run->bytes += most[2];
    }
  }
  free(stacks);
}
