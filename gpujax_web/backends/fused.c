// The fused kernel, as CUDA for a GPU and as C99 for a machine without one.
// source.py fills in the names after a dollar sign.
//
// A lane holds one cell. It has a team of threads: one, or for a large web a whole warp.
// Every argument has 64 bits, so that the host passes them as one array with no padding.
#define TILE $tile

#ifdef __CUDA_ARCH__
#define INLINE __device__ __forceinline__
#define APART __device__ __noinline__
#define KERNEL extern "C" __global__
#define BOUNDS __launch_bounds__($block, $resident / $block)
#define FOR_THREAD(number, count) \
  const long long number = (long long)blockIdx.x * blockDim.x + threadIdx.x; \
  if (number < (count))
#else
#include <math.h>
#include <stdbool.h>
#define INLINE inline
#define APART __attribute__((noinline))
#define KERNEL
#define BOUNDS
#define FOR_THREAD(number, count) for (long long number = 0; number < (count); number++)
// The threads run one after another.
static int atomicAdd(int* at, int value) { return (*at += value) - value; }
static void atomicMax(int* at, int value) { if (value > *at) *at = value; }
#endif

#if defined(__CUDA_ARCH__) && $team > 1
#define TEAM $team
#define MEMBER ((int)threadIdx.x % TEAM)
#define MEET() __syncwarp()
#define AGREED(value) __shfl_sync(0xffffffff, MEMBER ? 0 : (value), 0)
#define ALONE
#else
#define TEAM 1
#define MEMBER 0
#define MEET()
#define AGREED(value) (value)
#define ALONE __restrict__
#endif

// These are not inlined, because refill and review would take the registers that the steps need.
$functions

// The counters at the start of `counts`. Each lane's cell, or -1, follows them.
enum { TAKEN, WRITTEN, FINISHED, ROUNDS, WORK, COUNTERS };

// Each lane runs up to `rounds` rounds of steps and a review, and takes a new cell from `queue`
// whenever it has none. Rows of `queue` and of `rows` begin with their cell's number.
// `rows` holds `room` rows, and a spare one for each lane.
KERNEL void BOUNDS advance(long long lanes, double* memory, int* counts, const double* queue,
                           double* rows, long long queued, long long room, long long rounds,
                           long long shift) {
  FOR_THREAD(number, lanes * TEAM) {
    const int lane = (int)(number / TEAM);
    double* m = memory + (long long)(lane / TILE) * TILE * $words + lane % TILE;
    Word *const slots = (Word*)m, *const frame = slots + $slots * TILE;
    volatile int* seen = counts;
    int cell = counts[COUNTERS + lane];
    int round = 0;
    for (; round < (int)rounds && AGREED(seen[WRITTEN]) < (int)room; round++) {
      if (cell < 0) {
        const int last = (int)queued;
        const int next = AGREED(seen[TAKEN] < last ? atomicAdd(counts + TAKEN, 1) : last);
        if (next >= last) break;
        const double* from = queue + (long long)next * ($inputs + 1);
        cell = (int)from[0];
#pragma unroll 4
        for (int i = MEMBER; i < $inputs; i += TEAM) m[($inputs_at + i) * TILE] = from[1 + i];
        m[$fresh * TILE] = 1.0;
        MEET();
        refill(slots, frame, shift);
      }
      steps(slots, frame, shift);
      review(slots, frame, shift);
      if (slots[$report * TILE].int64) {
        double* to = rows + (long long)AGREED(atomicAdd(counts + WRITTEN, 1)) * ($row + 1);
        to[0] = cell;
#pragma unroll 4
        for (int i = MEMBER; i < $row; i += TEAM) to[1 + i] = m[($row_at + i) * TILE];
        if (slots[$done * TILE].int64) {
          cell = -1;
          if (!MEMBER) atomicAdd(counts + FINISHED, 1);
        }
      }
      MEET();
    }
    if (!MEMBER) {
      counts[COUNTERS + lane] = cell;
      atomicMax(counts + ROUNDS, round);
      atomicAdd(counts + WORK, round);
    }
  }
}

// Copies `words` slots of each of `count` lanes. `places` holds where each begins in `source`, and
// then where each goes in `target`, whose words are `stride` apart.
KERNEL void copy(long long count, const long long* source, long long* target,
                 const long long* places, long long stride, long long words) {
  FOR_THREAD(number, count) {
    const long long from = places[number], to = places[count + number];
    for (int slot = 0; slot < (int)words; slot++)
      target[to + slot * stride] = source[from + (long long)slot * TILE];
  }
}
