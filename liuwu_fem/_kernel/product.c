/* The product of a vector with one chunk of the rows of a matrix, as packing.py arranges it. */

#include <stdint.h>

enum { LANES = 4, SLICE = 8, WIDEST = 8 };

typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef struct { int32_t first, count, width, own, entry; } Run;
typedef struct { int32_t width, line, rows[SLICE], own[SLICE]; } Slice;
typedef struct {
    int64_t differences;
    const int32_t *first_run, *first_slice; /* of each chunk */
    const Run *runs;
    const int32_t *run_columns;
    const double *run_values;
    const Slice *slices;
    const int32_t *slice_columns;
    const double *slice_values;
} Matrix;

#define INLINE static inline __attribute__((always_inline))
#define AT(address) (*(Lanes *)(address))
#define PICK(x, i) ((Lanes){(x)[(i)[0]], (x)[(i)[1]], (x)[(i)[2]], (x)[(i)[3]]})

/* Where the width is a constant, the stencil stays in registers. */
INLINE void stencil(const Matrix *m, Run run, const double *x, double *restrict out,
                    int differences, int width) {
    const int32_t *restrict columns = m->run_columns + run.entry;
    const double *restrict values = m->run_values + run.entry, *from[WIDEST];
    double factor[WIDEST];
    for (int k = 0; k < width && k < WIDEST; k++) from[k] = x + columns[k], factor[k] = values[k];
    for (int64_t i = 0; i < run.count; i += LANES) {
        Lanes own = {0}, sum = {0};
        if (differences && width) own = AT(x + run.own + i);
        for (int k = 0; k < width && k < WIDEST; k++) sum += factor[k] * (AT(from[k] + i) - own);
        for (int k = WIDEST; k < width; k++) sum += values[k] * (AT(x + columns[k] + i) - own);
        AT(out + run.first + i) = sum;
    }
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
#define CASE(width) case width: stencil(m, run, x, out, differences, width); break
        switch (run.width) {
            CASE(0); CASE(1); CASE(2); CASE(3); CASE(4); CASE(5); CASE(6); CASE(7); CASE(8);
            default: stencil(m, run, x, out, differences, run.width);
        }
    }
    for (int s = m->first_slice[chunk]; s < m->first_slice[chunk + 1]; s++)
        gathered(m, m->slices + s, x, out, differences);
}

void entry(const Matrix *m, int64_t chunk, const double *x, double *out) {
    if (m->differences) chunk_of(m, chunk, x, out, 1);
    else chunk_of(m, chunk, x, out, 0);
}
