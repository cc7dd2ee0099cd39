// One thread of the fused kernel: take a cell, run rounds of steps and reviews, report, repeat.
// This is the body of a function, and card.py fills in the names after a dollar sign.
// `cells` holds each thread's cell, or -1. Rows of `queue` and of `rows` begin with their cell.
#ifdef __CUDA_ARCH__
#define INLINE __device__ __forceinline__
#define APART __device__ __noinline__
#else
#define INLINE inline
#define APART __attribute__((noinline))
#endif

// Inlined here, refill and review would take the registers that the steps need.
struct Cell {
$functions
};

enum { TAKEN, WRITTEN, FINISHED, ROUNDS };
double* m = memory.data + (long long)(lane / $tile) * $tile * $slots + lane % $tile;
volatile int* seen = counts.data;
int cell = cells.data[lane];
int round = 0;
// `rows` has a spare row for each thread beyond `room`.
for (; round < rounds && seen[WRITTEN] < room; round++) {
  if (cell < 0) {
    const int next = seen[TAKEN] < queued ? wp::atomic_add(counts.data + TAKEN, 1) : queued;
    if (next >= queued) break;
    const double* from = queue.data + (long long)next * ($inputs + 1);
    cell = (int)from[0];
    for (int i = 0; i < $inputs; i++) m[($inputs_at + i) * $tile] = from[1 + i];
    m[$fresh * $tile] = 1.0;
    Cell::refill(m);
  }
  Cell::steps(m);
  Cell::review(m);
  if (m[$report * $tile] != 0.0) {
    double* to = rows.data + (long long)wp::atomic_add(counts.data + WRITTEN, 1) * ($row + 1);
    to[0] = cell;
    for (int i = 0; i < $row; i++) to[1 + i] = m[($row_at + i) * $tile];
    if (m[$done * $tile] != 0.0) {
      cell = -1;
      wp::atomic_add(counts.data + FINISHED, 1);
    }
  }
}
cells.data[lane] = cell;
wp::atomic_max(counts.data + ROUNDS, round);
#undef INLINE
#undef APART
