// The limit of speed for a flight with J2: the library's own steps, written by hand and without an error check.
// On a GPU a thread flies one sample, in registers. As C++, each call flies a tile in a core's first cache.
//
// The states are six rows of `count` numbers (km, km/s). A row of the table is one step: the weights of the
// ring's slots, then the length (s). The table holds whole `turns` of the ring.

#ifdef __CUDACC__
#define INLINE __device__ __forceinline__
#define UNROLLED _Pragma("unroll")
constexpr int LANES = 1;
INLINE double inverse_root(double square) { return rsqrt(square); }
#else
#define INLINE static inline
#define UNROLLED _Pragma("GCC unroll 12")
constexpr int LANES = 64;
INLINE double inverse_root(double square) { return __builtin_sqrt(1 / square); }
#endif

constexpr int RING = 12;
typedef double Vectors[3][LANES];

INLINE void accelerate(const Vectors r, Vectors a, double mu, double oblateness) {
  for (int lane = 0; lane < LANES; lane++) {
    double x = r[0][lane], y = r[1][lane], z = r[2][lane];
    double inverse = inverse_root(x * x + y * y + z * z), square = inverse * inverse;
    double central = -mu * inverse * square, zonal = central * oblateness * square;
    double common = central + zonal * (1 - 5 * z * z * square);
    a[0][lane] = common * x;
    a[1][lane] = common * y;
    a[2][lane] = (common + 2 * zonal) * z;
  }
}

// `oblateness` is 1.5 J2 times the square of the radius.
INLINE void fly(double *states, long count, const double *table, int turns, double mu, double oblateness) {
  alignas(64) Vectors r, u, ring[RING] = {};
  UNROLLED for (int axis = 0; axis < 3; axis++)
    for (int lane = 0; lane < LANES; lane++) {
      r[axis][lane] = states[axis * count + lane];
      u[axis][lane] = states[(axis + 3) * count + lane];
    }
  for (int turn = 0; turn < turns; turn++)
    UNROLLED for (int newest = 0; newest < RING; newest++) {
      double row[RING + 1];
      UNROLLED for (int column = 0; column < RING; column++) row[column] = *table++;
      row[RING] = *table++;
      accelerate(r, ring[newest], mu, oblateness);
      UNROLLED for (int axis = 0; axis < 3; axis++)
        for (int lane = 0; lane < LANES; lane++) {
          double kick = 0;
          UNROLLED for (int slot = 0; slot < RING; slot++) kick += row[slot] * ring[slot][axis][lane];
          u[axis][lane] += kick;
          r[axis][lane] += row[RING] * u[axis][lane];
        }
    }
  UNROLLED for (int axis = 0; axis < 3; axis++)
    for (int lane = 0; lane < LANES; lane++) {
      states[axis * count + lane] = r[axis][lane];
      states[(axis + 3) * count + lane] = u[axis][lane];
    }
}

#ifdef __CUDACC__
extern "C" __global__ void fly_all(double *states, long count, const double *table, int turns, double mu,
                                   double oblateness) {
  long sample = (long)blockIdx.x * blockDim.x + threadIdx.x;
  if (sample < count) fly(states + sample, count, table, turns, mu, oblateness);
}
#else
// LANES must divide `count`.
extern "C" void fly_all(double *states, long count, const double *table, int turns, double mu,
                        double oblateness) {
  for (long first = 0; first < count; first += LANES) fly(states + first, count, table, turns, mu, oblateness);
}
#endif
