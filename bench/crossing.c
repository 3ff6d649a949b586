/* The corrected crossing chain as careful scalar C, on the generator of baseline.c: Heun steps,
 * meetings between grid points, stationary auxiliaries, one draw of T, and a chain for each thread.
 * Every path stops as soon as it has met, and most steps need no uniform draw and no exponential.
 *
 *   cc -O3 -march=native -ffast-math -fopenmp -DHYPERBOLIC=0 crossing.c -o crossing -lm
 *   ./crossing START END COUNT FILE   prints draws per second (best of 4); FILE gets the midpoints
 */
#define main baseline_main
#include "baseline.c"
#undef main

enum { BURN_IN = 50 };

static inline double drift(double x) { return HYPERBOLIC ? -x / sqrt(1 + x * x) : -0.5 * x; }

static inline double heun(Rng *rng, double x) {
  double shaken = x + ROOT_DT * normal(rng), push = drift(x) * DT;
  return shaken + (push + drift(shaken + push) * DT) / 2;
}

/* The hyperbolic density exp(-2 sqrt(1 + x^2)) is drawn by rejection from a Laplace law. */
static inline double stationary(Rng *rng) {
  if (!HYPERBOLIC) return normal(rng);
  for (;;) {
    double x = -log(uniform(rng)) / 1.2;
    if (log(uniform(rng)) < 1.2 * x + 1.6 - 2 * sqrt(1 + x * x)) return bits(rng) >> 63 ? x : -x;
  }
}

static inline int meets(Rng *rng, double gap, double next_gap) {
  double product = gap * next_gap;
  return product <= 0 || (product < 20 * DT && uniform(rng) < exp(-product / DT));
}

static inline void propose(Rng *rng, double start, double end, double *path) {
  for (;;) {
    double x = path[STEPS] = end;
    for (int i = STEPS - 1; i >= 0; i--) path[i] = x = heun(rng, x);
    double gap = start - path[0];
    path[0] = x = start;
    for (int i = 1; i <= STEPS; path[i++] = x) {
      x = heun(rng, x);
      if (meets(rng, gap, x - path[i])) return;
      gap = x - path[i];
    }
  }
}

static inline int tries_until_hit(Rng *rng, const double *path) {
  for (int tries = 1;; tries++) {
    double x = stationary(rng), gap = x - path[0];
    for (int i = 1; i <= STEPS; gap = x - path[i++]) {
      x = heun(rng, x);
      if (meets(rng, gap, x - path[i])) return tries;
    }
  }
}

int main(int argc, char **argv) {
  if (argc != 5) return fputs("usage: crossing START END COUNT FILE\n", stderr), 2;
  double start = atof(argv[1]), end = atof(argv[2]), best = 1e9;
  long count = atol(argv[3]);
  FILE *file = fopen(argv[4], "wb");
  if (!file) return perror(argv[4]), 1;
  build_ziggurat();
  for (int repeat = 0; repeat < REPEATS; repeat++) {
    float *paths = malloc(count * (STEPS + 1) * sizeof *paths);
    if (!paths) return fputs("out of memory\n", stderr), 1;
    double began = omp_get_wtime();
#pragma omp parallel
    {
      Rng rng = {{1 + omp_get_thread_num(), 0x9e3779b97f4a7c15, 77 + repeat, 123456789}};
      double buffers[2][STEPS + 1];
      int held = 0, weight = 0, burn_in = BURN_IN;
      for (int i = 0; i < 20; i++) bits(&rng);
#pragma omp for schedule(static)
      for (long k = 0; k < count; k++) {
        do {
          propose(&rng, start, end, buffers[!held]);
          int proposed = tries_until_hit(&rng, buffers[!held]);
          if (uniform(&rng) * weight < proposed) held = !held, weight = proposed;
        } while (burn_in && burn_in--);
        for (int i = 0; i <= STEPS; i++) paths[k * (STEPS + 1) + i] = buffers[held][i];
      }
    }
    best = fmin(best, omp_get_wtime() - began);
    for (long k = 0; k < count; k++) fwrite(paths + k * (STEPS + 1) + STEPS / 2, sizeof *paths, 1, file);
    free(paths);
  }
  printf("%.0f\n", count / best);
  return fclose(file);
}
