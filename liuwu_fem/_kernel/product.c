/* The product of a vector with one chunk of the rows of a matrix, as store.py arranges it. */

#include <stdint.h>

enum { LANES = 4, SLICE = 8, WIDEST = 8 };

typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef struct { int32_t first, count, width, own, entry, band; } Run;
typedef struct { int32_t width, line, rows[SLICE], own[SLICE]; } Slice;
typedef struct {
    int64_t differences, reach;
    const int32_t *first_run, *first_slice; /* of each chunk */
    const Run *runs;
    const int32_t *run_columns;
    const double *run_values, *bands;
    const Slice *slices;
    const int32_t *slice_columns;
    const double *slice_values;
} Matrix;

#define INLINE static inline __attribute__((always_inline))
#define AT(address) (*(Lanes *)(address))
#define PICK(x, i) ((Lanes){(x)[(i)[0]], (x)[(i)[1]], (x)[(i)[2]], (x)[(i)[3]]})

/* The lanes from the given one on, in a row of vectors. A constant place makes this a shuffle. */
INLINE Lanes shifted(const Lanes *row, int place) {
#define LANE(i) row[(place + i) / LANES][(place + i) % LANES]
    return (Lanes){LANE(0), LANE(1), LANE(2), LANE(3)};
}

/* Where the width is a constant, the stencil stays in registers. With a reach, the rows also have a
   band along their line of nodes, as multiples of the rises from each node to the next. */
INLINE void stencil(const Matrix *m, Run run, const double *x, double *restrict out,
                    int differences, int width, int reach) {
    const int32_t *restrict columns = m->run_columns + run.entry;
    const double *restrict values = m->run_values + run.entry, *from[WIDEST], *at = x + run.own;
    const Lanes *restrict band = (const Lanes *)m->bands + 2 * reach * (int64_t)run.band;
    const int behind = (reach + LANES - 1) / LANES, last = behind + (reach + LANES - 2) / LANES;
    double factor[WIDEST];
    Lanes rises[5];
#define RISES(i) (AT(at + (i) + 1) - AT(at + (i)))
    for (int k = 0; k < width && k < WIDEST; k++) from[k] = x + columns[k], factor[k] = values[k];
    for (int k = 0; k < last; k++) rises[k + 1] = RISES(LANES * (k - behind));
    for (int64_t i = 0; i < run.count; i += LANES) {
        Lanes own = {0}, sum = {0};
        if (differences && width) own = AT(at + i);
        for (int k = 0; k < width && k < WIDEST; k++) sum += factor[k] * (AT(from[k] + i) - own);
        for (int k = WIDEST; k < width; k++) sum += values[k] * (AT(x + columns[k] + i) - own);
        if (reach) {
            for (int k = 0; k < last; k++) rises[k] = rises[k + 1];
            rises[last] = RISES(i + LANES * (last - behind));
#define TERM(k) (band[k] * shifted(rises, LANES * behind - reach + (k)))
            Lanes below = TERM(0), above = TERM(reach); /* short sums wait less for each other */
#pragma GCC unroll 6
            for (int k = 1; k < reach; k++) below += TERM(k), above += TERM(reach + k);
            sum += below + above, band += 2 * reach;
        }
        AT(out + run.first + i) = sum;
    }
}

/* On a square grid, a line has as many neighbours as its reach, or twice that between cells. */
INLINE void banded(const Matrix *m, Run run, const double *x, double *out, int reach) {
    if (run.width == reach) stencil(m, run, x, out, 1, reach, reach);
    else if (run.width == 2 * reach) stencil(m, run, x, out, 1, 2 * reach, reach);
    else stencil(m, run, x, out, 1, run.width, reach);
}

INLINE void gathered(const Matrix *m, const Slice *slice, const double *x, double *restrict out,
                     int differences) {
    const int32_t *columns = m->slice_columns + SLICE * (int64_t)slice->line;
    const double *values = m->slice_values + SLICE * (int64_t)slice->line;
    Lanes own[2] = {{0}}, sum[2] = {{0}};
    for (int h = 0; h < 2 * differences; h++) own[h] = PICK(x, slice->own + LANES * h);
    for (int k = 0; k < SLICE * slice->width; k += SLICE)
        for (int h = 0; h < 2; h++)
            sum[h] += AT(values + k + LANES * h) * (PICK(x, columns + k + LANES * h) - own[h]);
    for (int i = 0; i < SLICE; i++) out[slice->rows[i]] = sum[i / LANES][i % LANES];
}

INLINE void chunk_of(const Matrix *m, int64_t chunk, const double *x, double *out, int differences) {
    for (int r = m->first_run[chunk]; r < m->first_run[chunk + 1]; r++) {
        const Run run = m->runs[r];
#define BAND(reach) case reach: banded(m, run, x, out, reach); continue
        switch (differences * m->reach) { BAND(2); BAND(3); BAND(4); BAND(5); BAND(6); }
#define CASE(width) case width: stencil(m, run, x, out, differences, width, 0); break
        switch (run.width) {
            CASE(0); CASE(1); CASE(2); CASE(3); CASE(4); CASE(5); CASE(6); CASE(7); CASE(8);
            default: stencil(m, run, x, out, differences, run.width, 0);
        }
    }
    for (int s = m->first_slice[chunk]; s < m->first_slice[chunk + 1]; s++)
        gathered(m, m->slices + s, x, out, differences);
}

void entry(const Matrix *m, int64_t chunk, const double *x, double *out) {
    if (m->differences) chunk_of(m, chunk, x, out, 1);
    else chunk_of(m, chunk, x, out, 0);
}
