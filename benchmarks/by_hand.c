// The loops that an expert would write for a map, a delay and a large web. Each call does LANES
// cells, which are innermost so that the compiler uses vector instructions and vector exponentials.
#include <math.h>
#include <string.h>

#define EACH _Pragma("omp simd") for (int i = 0; i < LANES; i++)
typedef double lanes[LANES] __attribute__((aligned(8)));

enum { TAIL = 100, RESCALED_EVERY = 10 };

// Flour beetles. `tail` takes the last generations.
void beetles(const lanes *cell, int transient, int window, lanes exponent, lanes (*tail)[3]) {
  lanes L, P, A, l, p, a;
  const double *c = cell[0], *b = cell[1];
  EACH L[i] = 250, P[i] = 5, A[i] = 100, l[i] = p[i] = a[i] = 1, exponent[i] = 0;
  for (int t = -transient; t < window; t++) {
    EACH {
      double born = b[i] * exp(-0.01209 * L[i] - 0.01155 * A[i]), spared = exp(-c[i] * A[i]);
      double dl = born * (a[i] - A[i] * (0.01209 * l[i] + 0.01155 * a[i]));
      double larvae = born * A[i];
      a[i] = spared * (p[i] - c[i] * P[i] * a[i]) + 0.04 * a[i], p[i] = 0.7945 * l[i], l[i] = dl;
      A[i] = P[i] * spared + 0.04 * A[i], P[i] = 0.7945 * L[i], L[i] = larvae;
    }
    if (t % RESCALED_EVERY == 0) EACH {
      double length = sqrt(l[i] * l[i] + p[i] * p[i] + a[i] * a[i]) + 1e-300;
      l[i] /= length, p[i] /= length, a[i] /= length;
      exponent[i] += (t >= 0) * log(length) / window;
      if (A[i] < 1e-100) A[i] = 1e-100;  // subnormals are slow
    }
    int row = t - (window - TAIL);
    if (row >= 0) EACH tail[row][0][i] = L[i], tail[row][1][i] = P[i], tail[row][2][i] = A[i];
  }
}

// The production of blood cells from the past `x`, and its change along `u`.
#define PRODUCED(rate, change, x, u)                                                               \
  double rate, change;                                                                             \
  {                                                                                                \
    double power = exp(n[i] * log(x)), share = 1 / (1 + power);                                    \
    rate = 0.2 * (x) * share, change = 0.2 * share * (1 - n[i] * power * share) * (u);             \
  }

// One RK4 step of y' = source - 0.1 y, whose sources at the middle and the end are known.
#define DECAYED(y, slope, middle, end)                                                             \
  {                                                                                                \
    double second = middle - 0.1 * (y[k][i] + h / 2 * slope[k][i]);                                \
    double third = middle - 0.1 * (y[k][i] + h / 2 * second);                                      \
    double fourth = end - 0.1 * (y[k][i] + h * third);                                             \
    y[k + 1][i] = y[k][i] + h / 6 * (slope[k][i] + 2 * (second + third) + fourth);                 \
    slope[k + 1][i] = end - 0.1 * y[k + 1][i];                                                     \
  }

// Mackey and Glass, one delay after another, in `steps` steps each. The past is a Hermite cubic.
void blood(const lanes *cell, int steps, int skipped, int rounds, lanes exponent, lanes spread) {
  lanes stored[2][4][steps + 1], low, high;
  const double *tau = cell[0], *n = cell[1];
  for (int k = 0; k <= steps; k++)
    EACH stored[0][0][k][i] = 1.2, stored[0][2][k][i] = 1, stored[0][1][k][i] = stored[0][3][k][i] = 0;
  EACH exponent[i] = high[i] = 0, low[i] = 1e9;
  for (int round = 0; round < rounds; round++) {
    lanes(*old)[steps + 1] = stored[round % 2], (*now)[steps + 1] = stored[1 - round % 2];
    lanes *x = now[0], *f = now[1], *u = now[2], *g = now[3], length;
    EACH {
      PRODUCED(rate, change, old[0][0][i], old[2][0][i])
      x[0][i] = old[0][steps][i], u[0][i] = old[2][steps][i], length[i] = 1e-300;
      f[0][i] = rate - 0.1 * x[0][i], g[0][i] = change - 0.1 * u[0][i];
    }
    for (int k = 0; k < steps; k++) EACH {
      double h = tau[i] / steps;
      double was = (old[0][k][i] + old[0][k + 1][i]) / 2 + h * (old[1][k][i] - old[1][k + 1][i]) / 8;
      double off = (old[2][k][i] + old[2][k + 1][i]) / 2 + h * (old[3][k][i] - old[3][k + 1][i]) / 8;
      PRODUCED(rate, change, was, off)
      PRODUCED(last_rate, last_change, old[0][k + 1][i], old[2][k + 1][i])
      DECAYED(x, f, rate, last_rate)
      DECAYED(u, g, change, last_change)
      length[i] += u[k + 1][i] * u[k + 1][i];
    }
    EACH {
      length[i] = 1 / sqrt(length[i]);
      exponent[i] -= (round >= skipped) * log(length[i]) / ((rounds - skipped) * tau[i]);
    }
    for (int k = 0; k <= steps; k++) EACH u[k][i] *= length[i], g[k][i] *= length[i];
    if (round > 0.9 * rounds)
      for (int k = 0; k < steps; k++) EACH low[i] = fmin(low[i], x[k][i]), high[i] = fmax(high[i], x[k][i]);
  }
  EACH spread[i] = log(high[i] / low[i]);
}

typedef struct {
  int species, links;
  const int *eater, *eaten;  // of each link
  const double *share;       // of the eater's diet
  const double *producer, *height;
} Web;

// Growth rates of the bioenergetic model, at the logarithms `y`.
static void growth(const Web *web, const lanes *metabolism, const lanes hill, const lanes half,
                   const lanes *y, lanes *rate) {
  int n = web->species;
  lanes B[n], shown[n], seen[n], food[n], effort[n], risk[n];
  for (int s = 0; s < n; s++) EACH {
    double held = fmin(fmax(y[s][i], -230), 50);
    B[s][i] = exp(held), shown[s][i] = exp((hill[i] - 1) * held);
    seen[s][i] = B[s][i] * shown[s][i], food[s][i] = risk[s][i] = 0;
  }
  for (int k = 0; k < web->links; k++) EACH food[web->eater[k]][i] += web->share[k] * seen[web->eaten[k]][i];
  for (int s = 0; s < n; s++) EACH {
    double pace = 8 * metabolism[s][i] / (half[i] + food[s][i]);
    effort[s][i] = pace * B[s][i];
    rate[s][i] = web->producer[s] * (1 - B[s][i]) - metabolism[s][i] + pace * food[s][i];
  }
  for (int k = 0; k < web->links; k++) EACH risk[web->eaten[k]][i] += web->share[k] * effort[web->eater[k]][i];
  for (int s = 0; s < n; s++) {
    double taken = web->producer[s] ? 1 / 0.45 : 1 / 0.85;
    EACH rate[s][i] -= taken * shown[s][i] * risk[s][i];
  }
}

// RK4 from the logarithms `y`, without a tangent. A species below `least` is removed.
void bioenergetic(const lanes *cell, const Web *web, double dt, int steps, double least, lanes *y) {
  int n = web->species;
  const double ahead[] = {dt / 2, dt / 2, dt, 0}, weight[] = {dt / 6, dt / 3, dt / 3, dt / 6};
  lanes metabolism[n], half, trial[n], sum[n], rate[n];
  EACH half[i] = pow(0.5, cell[1][i]);
  for (int s = 0; s < n; s++)
    EACH metabolism[s][i] = 0.314 * pow(cell[0][i], -0.25 * web->height[s]) * (1 - web->producer[s]);
  for (int step = 0; step < steps; step++) {
    memcpy(trial, y, sizeof trial), memcpy(sum, y, sizeof sum);
    for (int stage = 0; stage < 4; stage++) {
      growth(web, metabolism, cell[1], half, trial, rate);
      for (int s = 0; s < n; s++) EACH {
        trial[s][i] = y[s][i] + ahead[stage] * rate[s][i];
        sum[s][i] += weight[stage] * rate[s][i];
      }
    }
    for (int s = 0; s < n; s++) EACH y[s][i] = sum[s][i] < least ? -1e9 : sum[s][i];
  }
}
