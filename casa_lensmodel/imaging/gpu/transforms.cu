// Kaiser-Bessel gridding and degridding: Powell et al. (2021), appendix A, after Beatty et al. (2005).
// RADIUS and BETA are defined by the caller. Complex numbers and uv points are pairs of doubles,
// and uv is in turns a pixel. One thread handles one visibility at a time.

#define WIDTH (2 * RADIUS)

// Return the kernel I0(BETA sqrt(1 - (offset / RADIUS)^2)) / WIDTH, by its power series.
__device__ double kaiser_bessel(double offset) {
    const double x = 0.25 * BETA * BETA * (1.0 - offset * offset / (RADIUS * RADIUS));
    double sum = 1.0;
#pragma unroll
    for (int k = 32; k > 0; --k) sum = 1.0 + sum * x * (1.0 / (k * k));
    return sum / WIDTH;
}

// Find the cells along one periodic axis that a visibility touches, and their weights.
__device__ void footprint(double turns, int size, int* cells, double* weights) {
    const double place = (turns - floor(turns)) * size;
    const int first = (int)ceil(place - RADIUS);
#pragma unroll
    for (int k = 0; k < WIDTH; ++k) {
        cells[k] = ((first + k) % size + size) % size;
        weights[k] = kaiser_bessel(first + k - place);
    }
}

// Add `count` visibilities to the nu x nv plane (eq. 12 of the paper).
extern "C" __global__ void grid(
    const double* uv, const double* values, double* plane, int count, int nu, int nv
) {
    for (int n = blockIdx.x * blockDim.x + threadIdx.x; n < count; n += gridDim.x * blockDim.x) {
        int rows[WIDTH], columns[WIDTH];
        double down[WIDTH], along[WIDTH];
        footprint(uv[2 * n], nu, rows, down);
        footprint(uv[2 * n + 1], nv, columns, along);
        for (int i = 0; i < WIDTH; ++i) {
            const double real = down[i] * values[2 * n], imaginary = down[i] * values[2 * n + 1];
            for (int j = 0; j < WIDTH; ++j) {
                double* cell = plane + 2 * ((long long)rows[i] * nv + columns[j]);
                atomicAdd(cell, along[j] * real);
                atomicAdd(cell + 1, along[j] * imaginary);
            }
        }
    }
}

// Interpolate `count` visibilities from the nu x nv plane. This is the transpose of `grid`.
extern "C" __global__ void degrid(
    const double* uv, double* values, const double* plane, int count, int nu, int nv
) {
    for (int n = blockIdx.x * blockDim.x + threadIdx.x; n < count; n += gridDim.x * blockDim.x) {
        int rows[WIDTH], columns[WIDTH];
        double down[WIDTH], along[WIDTH], real = 0.0, imaginary = 0.0;
        footprint(uv[2 * n], nu, rows, down);
        footprint(uv[2 * n + 1], nv, columns, along);
        for (int i = 0; i < WIDTH; ++i) {
            for (int j = 0; j < WIDTH; ++j) {
                const double* cell = plane + 2 * ((long long)rows[i] * nv + columns[j]);
                real += down[i] * along[j] * cell[0];
                imaginary += down[i] * along[j] * cell[1];
            }
        }
        values[2 * n] = real;
        values[2 * n + 1] = imaginary;
    }
}
