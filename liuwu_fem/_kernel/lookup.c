/* The values of a table for a chunk of points. `Pieces` and `Guide` say what its arrays hold. */

typedef struct {
    int64_t degree, bins, stride;
    const double *scale, *rows, *knots; /* scale has the first knot and the density of the bins */
    const int32_t *pieces;
} Table;

#define EACH _Pragma("GCC unroll 4") for (int j = 0; j < count; j++)

/* Parabolas, which are the slopes of a spline, four at a time. Return how many it has done. */
static int parabolas(const double *rows, const int32_t *piece, int count, const double *x, double *out) {
    int j = 0;
#if defined(__AVX2__) && !defined(__clang__)
    typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));
    typedef int64_t Order __attribute__((vector_size(32)));
    const Order even = {0, 4, 2, 6}, odd = {1, 5, 3, 7}, low = {0, 1, 4, 5}, high = {2, 3, 6, 7};
    for (const Four *row = (const Four *)rows; j + 4 <= count; j += 4) {
        const Four a = row[piece[j]], b = row[piece[j + 1]], c = row[piece[j + 2]], d = row[piece[j + 3]];
        const Four p = __builtin_shuffle(a, b, even), q = __builtin_shuffle(c, d, even);
        const Four r = __builtin_shuffle(a, b, odd), s = __builtin_shuffle(c, d, odd);
        const Four offset = *(const Four *)(x + j) - __builtin_shuffle(p, q, low);
        const Four slope = __builtin_shuffle(r, s, low) * offset + __builtin_shuffle(p, q, high);
        *(Four *)(out + j) = slope * offset + __builtin_shuffle(r, s, high);
    }
#endif
    return j;
}

static void look_up(const Table *table, int count, const double *restrict x, double *restrict out) {
    const double first = table->scale[0], density = table->scale[1], last = table->bins - 1;
    const double *rows = table->rows, *knots = table->knots, shift = !table->stride;
    int32_t piece[CHUNK];
    for (int j = 0; j < count; j++) {
        const double bin = (x[j] - first) * density, place = bin > -shift ? bin + shift : 0.0;
        piece[j] = place < last ? place : last;
    }
    if (table->stride) EACH piece[j] = table->pieces[piece[j]];
    for (int32_t stride = table->stride; stride; stride /= 2)
        EACH piece[j] += x[j] >= knots[piece[j] + stride - 1] ? stride : 0;
#define ROW(width) const double *r = rows + (int64_t)width * piece[j], d = x[j] - r[0]
    switch (table->degree) {
    case 0: EACH { ROW(2); out[j] = r[1] + 0 * d; } break;
    case 1: EACH { ROW(3); out[j] = r[1] * d + r[2]; } break;
    case 2:
        for (int j = parabolas(rows, piece, count, x, out); j < count; j++) {
            ROW(4);
            out[j] = (r[1] * d + r[2]) * d + r[3];
        }
        break;
    default: EACH { ROW(5); out[j] = ((r[1] * d + r[2]) * d + r[3]) * d + r[4]; }
    }
}
