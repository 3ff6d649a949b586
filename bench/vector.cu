/* The sampler of vector.c for a GPU, written plainly: a thread for each bridge, with its path in local memory,
 * xoshiro128++ and Box-Muller normals, float32. Paths are stored time-major, so that the writes coalesce.
 *
 *   nvcc -O3 -use_fast_math -arch=native -DMODEL=0 vector.cu -o vector
 *   ./vector INTERVALS_FILE COUNT     as vector.c
 */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#define FUNCTION __device__ static inline
#include "vector.h"

#define CHECKED(call) \
  if (cudaError_t error = (call)) return fprintf(stderr, "%s\n", cudaGetErrorString(error)), 1

struct Rng { uint32_t a, b, c, d; };

FUNCTION uint32_t bits(Rng &r) {
  uint32_t out = rotate(r.a + r.d, 7) + r.a, shifted = r.b << 9;
  r.c ^= r.a, r.d ^= r.b, r.b ^= r.c, r.a ^= r.d;
  r.c ^= shifted, r.d = rotate(r.d, 11);
  return out;
}

FUNCTION void normals(Rng &rng, float &first, float &second) {
  float radius = sqrtf(-2 * logf((bits(rng) >> 1) * 0x1p-31f + 0x1p-32f));
  sincosf((int32_t)bits(rng) * (float)(M_PI * 0x1p-31), &first, &second);
  first *= radius, second *= radius;
}

/* SplitMix64, which the generator's authors advise for seeding it. */
FUNCTION uint32_t next_word(uint64_t &state) {
  uint64_t z = state += 0x9e3779b97f4a7c15;
  z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9, z = (z ^ (z >> 27)) * 0x94d049bb133111eb;
  return (z ^ (z >> 31)) >> 32;
}

__global__ void draw(const Interval *intervals, long size, long count, int repeat, float *paths) {
  long k = blockIdx.x * (long)blockDim.x + threadIdx.x;
  if (k >= count) return;
  uint64_t state = (uint64_t)repeat << 40 | k;
  Rng rng = {next_word(state), next_word(state), next_word(state), next_word(state)};
  Interval own = intervals[k % size];
  float path[STEPS + 1], z, spare, dt = own.duration / STEPS, root = sqrtf(dt);
  bool apart = true;
  for (int tries = 0; apart && tries < MOST_TRIES; tries++) {
    float x = path[STEPS] = own.end;
    for (int i = STEPS - 1; i >= 0; i--) {
      if (i & 1) normals(rng, z, spare); else z = spare;
      path[i] = x = step(x, dt, root * z);
    }
    float side = own.start - x;
    path[0] = x = own.start;
    for (int i = 1; i <= STEPS && apart; i++) {
      if (i & 1) normals(rng, z, spare); else z = spare;
      x = step(x, dt, root * z);
      if ((apart = (x - path[i]) * side > 0)) path[i] = x;
    }
  }
  for (int i = 0; i <= STEPS; i++) paths[i * count + k] = apart ? NAN : path[i];
}

int main(int argc, char **argv) {
  long size, count = argc == 3 ? atol(argv[2]) : 0;
  Interval *given = count ? read_intervals(argv[1], &size) : NULL, *intervals;
  if (!given) return fputs("usage: vector INTERVALS_FILE COUNT\n", stderr), 2;
  float *paths, *middles = (float *)malloc(count * sizeof(float)), best = 1e9, milliseconds;
  cudaEvent_t began, ended;
  CHECKED(cudaMalloc(&intervals, size * sizeof *given));
  CHECKED(cudaMalloc(&paths, count * (STEPS + 1) * sizeof *paths));
  CHECKED(cudaMemcpy(intervals, given, size * sizeof *given, cudaMemcpyHostToDevice));
  cudaEventCreate(&began), cudaEventCreate(&ended);
  for (int repeat = 0; repeat < REPEATS; repeat++) {
    cudaEventRecord(began);
    draw<<<(count + 127) / 128, 128>>>(intervals, size, count, repeat, paths);
    CHECKED(cudaGetLastError());
    cudaEventRecord(ended);
    CHECKED(cudaEventSynchronize(ended));
    cudaEventElapsedTime(&milliseconds, began, ended);
    best = fminf(best, milliseconds);
  }
  CHECKED(cudaMemcpy(middles, paths + STEPS / 2 * count, count * sizeof *paths, cudaMemcpyDeviceToHost));
  report(middles, 1, count, best / 1000);
}
