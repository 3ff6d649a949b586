/* What vector.c and vector.cu share: the models, the intervals and the report.
 *
 * MODEL is 0 for OU, 1 for the hyperbolic model, 2 for the double well and 3 for CIR, as bench/intervals.py has them.
 * The file of intervals holds a start, an end and a duration for each, as float32. Bridge k has interval k modulo
 * their number. Some ends next to never meet, so a bridge is given up after MOST_TRIES.
 */
enum { STEPS = 100, REPEATS = 4, MOST_TRIES = 256 };

typedef struct { float start, end, duration; } Interval;

FUNCTION uint32_t rotate(uint32_t x, int k) { return (x << k) | (x >> (32 - k)); }

FUNCTION float step(float x, float dt, float noise) {
  if (MODEL == 2) return x + (x - x * x * x) * dt + 0.8f * noise;
  if (MODEL == 3) return fabsf(x + 0.5f * (1 - x) * dt + 0.95f * sqrtf(x) * noise);
  return x + (MODEL == 1 ? -x / sqrtf(1 + x * x) : -0.5f * x) * dt + noise;
}

static Interval *read_intervals(const char *name, long *size) {
  FILE *file = fopen(name, "rb");
  if (!file) return NULL;
  fseek(file, 0, SEEK_END), *size = ftell(file) / sizeof(Interval), rewind(file);
  Interval *intervals = (Interval *)malloc(*size * sizeof(Interval));
  return *size && intervals && fread(intervals, sizeof(Interval), *size, file) == (size_t)*size ? intervals : NULL;
}

/* Bridges a second, their mean at the midpoint, and the share given up. Those hold NaN, which is told by its bits. */
static void report(const float *middles, long stride, long count, double seconds) {
  double total = 0;
  long drawn = 0;
  for (long k = 0; k < count; k++) {
    union { float value; uint32_t bits; } middle = {middles[k * stride]};
    if ((middle.bits >> 23 & 255) != 255) total += middle.value, drawn++;
  }
  printf("%.0f %.4f %.5f\n", drawn / seconds, total / drawn, 1 - (double)drawn / count);
}
