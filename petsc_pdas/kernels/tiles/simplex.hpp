// The projection of each lane's fractions onto the simplex.
#pragma once

#include "loops.hpp"

namespace tiles {

// The θ for which max(y − θ, 0) sums to 1. It is the largest, over j, of (the sum of the j largest values − 1)/j.
// N is the number of values if the compiler is to know it, and otherwise 0.
template <int N, class V> INLINE V threshold(Span<V> y, int count) {
    if constexpr (N > 0) {
        V sorted[N];
#pragma GCC unroll 8
        for (int k = 0; k < N; k++) {
            sorted[k] = y[k];
#pragma GCC unroll 8
            for (int j = k; j > 0; j--) {
                const V before = sorted[j - 1];
                sorted[j - 1] = larger(before, sorted[j]), sorted[j] = smaller(before, sorted[j]);
            }
        }
        V sum = sorted[0] - 1, theta = sum;
#pragma GCC unroll 8
        for (int j = 1; j < N; j++) sum += sorted[j], theta = larger(theta, sum * V(1.0 / (j + 1)));
        return theta;
    } else {  // Newton's method from below, which drops at least one value each time until it ends
        V theta = y[0];
        for (int k = 1; k < count; k++) theta = larger(theta, y[k]);
        theta -= 1;
        for (int turn = 0; turn < count; turn++) {
            V sum = -1, above = 0, least = 1e30;
            for (int k = 0; k < count; k++) {
                sum += if_above(y[k], theta, y[k], 0);
                above += if_above(y[k], theta, 1, 0);
                least = smaller(least, if_above(y[k], theta, y[k], least));
            }
            theta = larger(theta, sum / larger(above, 1));
            if (!lanes_above(theta, least)) break;
        }
        return theta;
    }
}

template <int N, class V> INLINE void project(Span<V> y, int count) {
    if constexpr (N == 2) {
        y[0] = smaller(larger((y[0] - y[1] + 1) * 0.5, 0), 1);
        y[1] = 1 - y[0];
    } else {
        const V theta = threshold<N>(y, count);
#pragma GCC unroll 8
        for (int k = 0; k < (N ? N : count); k++) y[k] = larger(y[k] - theta, 0);
    }
}

// The factor on a node's metric that slows junctions: 1 + drag·27·e₃, where e₃ = Σ_{i<j<k} v_i·v_j·v_k.
template <class V> INLINE V junction_factor(Span<const V> v, int first, int count, double drag) {
    V e1 = 0, e2 = 0, e3 = 0;
    for (int b = first; b < first + count; b++) e3 += e2 * v[b], e2 += e1 * v[b], e1 += v[b];
    return 1 + V(27 * drag) * e3;
}

}  // namespace tiles
