// Solves with a multifrontal factor V^T D V, by the partitioned inverse of numerics/sparse/levels.py.
// ROW and TILE are defined by the caller.
//
// A front's rows of V are [T, B], where T is a triangle with a unit diagonal. Its rows of G are
// [T^-1 - 1, -T^-1 B], and are stored as V is. Right-hand sides are [slot, column]. One thread
// handles one member of a front at a time, for one column.

struct Front {
    int first_slot, npivots, first_member, nmembers;
};

struct Job {
    int front, place;
};

// Return the offset of a place from the start of its row.
__device__ int along_row(int place) { return place / ROW * TILE + place % ROW; }

// Return how many of the front's rows have this place right of their diagonal.
__device__ int rows_above(Front front, int place) {
    return place < front.npivots ? place : front.npivots;
}

// Compute G from V. Each member's column needs only V and its own lower rows.
extern "C" __global__ void invert_fronts(
    const Job* jobs, int njobs, const Front* fronts, const long long* row_starts,
    const double* __restrict__ v, double* __restrict__ g
) {
    for (int n = blockIdx.x * blockDim.x + threadIdx.x; n < njobs; n += gridDim.x * blockDim.x) {
        const Front front = fronts[jobs[n].front];
        const long long* rows = row_starts + front.first_slot;
        const int nrows = rows_above(front, jobs[n].place), offset = along_row(jobs[n].place);
        for (int i = nrows - 1; i >= 0; --i) {
            const double* row = v + rows[i];
            double sum = row[offset];
#pragma unroll 8
            for (int j = i + 1; j < nrows; ++j) sum += row[along_row(j)] * g[rows[j] + offset];
            g[rows[i] + offset] = -sum;
        }
    }
}

// Take one level's step of z = D^-1 V^-T x. What its fronts pass to higher ones is added to x.
extern "C" __global__ void forward(
    const Job* jobs, int njobs, const Front* fronts, const int* members,
    const long long* row_starts, const double* g, const double* inverse_pivots,
    double* x, double* z, int ncolumns
) {
    const long long first = blockIdx.x * blockDim.x + threadIdx.x;
    for (long long n = first; n < (long long)njobs * ncolumns; n += gridDim.x * blockDim.x) {
        const Job job = jobs[n / ncolumns];
        const long long column = n % ncolumns;
        const Front front = fronts[job.front];
        const int nrows = rows_above(front, job.place), offset = along_row(job.place);
        double sum = 0.0;
#pragma unroll 8
        for (int i = 0; i < nrows; ++i) {
            const long long pivot = front.first_slot + i;
            sum += g[row_starts[pivot] + offset] * x[pivot * ncolumns + column];
        }
        const long long slot = members[front.first_member + job.place];
        const long long own = slot * ncolumns + column;
        if (job.place < front.npivots) {
            z[own] = (x[own] + sum) * inverse_pivots[slot];
        } else {
            atomicAdd(x + own, sum);
        }
    }
}

// Take one level's step of x = V^-1 z. The higher levels' x must be known.
extern "C" __global__ void backward(
    const Job* jobs, int njobs, const Front* fronts, const int* members,
    const long long* row_starts, const double* g, const double* z, double* x, int ncolumns
) {
    const long long first = blockIdx.x * blockDim.x + threadIdx.x;
    for (long long n = first; n < (long long)njobs * ncolumns; n += gridDim.x * blockDim.x) {
        const Job job = jobs[n / ncolumns];
        const long long column = n % ncolumns;
        const Front front = fronts[job.front];
        if (job.place >= front.npivots) continue;
        const int* slots = members + front.first_member;
        const double* row = g + row_starts[slots[job.place]];
        const long long own = (long long)slots[job.place] * ncolumns + column;
        double sum = z[own];
#pragma unroll 8
        for (int k = job.place + 1; k < front.nmembers; ++k) {
            const double* known = k < front.npivots ? z : x;
            sum += row[along_row(k)] * known[(long long)slots[k] * ncolumns + column];
        }
        x[own] = sum;
    }
}
