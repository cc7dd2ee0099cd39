// One thread of the fused kernel: take a cell, run rounds of steps and reviews, report, repeat.
// This is the body of a function, and modules.py fills in the names after a dollar sign.
// A lane holds one cell, and has a team of threads: one, or for a large web a whole warp.
// `counts` ends with each lane's cell, or -1. Rows of `queue` and of `rows` begin with their cell.
#ifdef __CUDA_ARCH__
#define INLINE __device__ __forceinline__
#define APART __device__ __noinline__
#else
#define INLINE inline
#define APART __attribute__((noinline))
#endif
#define TILE $tile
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

// Inlined here, refill and review would take the registers that the steps need.
struct Cell {
$functions
};

enum { TAKEN, WRITTEN, FINISHED, ROUNDS, WORK, COUNTS };
const int lane = number / TEAM;
double* m = memory.data + (long long)(lane / TILE) * TILE * $words + lane % TILE;
Cell::Word *const slots = (Cell::Word*)m, *const frame = slots + $slots * TILE;
volatile int* seen = counts.data;
int cell = counts.data[COUNTS + lane];
int round = 0;
// `rows` has a spare row for each lane beyond `room`.
for (; round < rounds && AGREED(seen[WRITTEN]) < room; round++) {
  if (cell < 0) {
    const int next = AGREED(seen[TAKEN] < queued ? wp::atomic_add(counts.data + TAKEN, 1) : queued);
    if (next >= queued) break;
    const double* from = queue.data + (long long)next * ($inputs + 1);
    cell = (int)from[0];
#pragma unroll 4
    for (int i = MEMBER; i < $inputs; i += TEAM) m[($inputs_at + i) * TILE] = from[1 + i];
    m[$fresh * TILE] = 1.0;
    MEET();
    Cell::refill(slots, frame, shift);
  }
  Cell::steps(slots, frame, shift);
  Cell::review(slots, frame, shift);
  if (slots[$report * TILE].int64) {
    double* to = rows.data + (long long)AGREED(wp::atomic_add(counts.data + WRITTEN, 1)) * ($row + 1);
    to[0] = cell;
#pragma unroll 4
    for (int i = MEMBER; i < $row; i += TEAM) to[1 + i] = m[($row_at + i) * TILE];
    if (slots[$done * TILE].int64) {
      cell = -1;
      if (!MEMBER) wp::atomic_add(counts.data + FINISHED, 1);
    }
  }
  MEET();
}
if (!MEMBER) {
  counts.data[COUNTS + lane] = cell;
  wp::atomic_max(counts.data + ROUNDS, round);
  wp::atomic_add(counts.data + WORK, round);
}
#undef INLINE
#undef APART
#undef TILE
#undef TEAM
#undef MEMBER
#undef MEET
#undef AGREED
#undef ALONE
