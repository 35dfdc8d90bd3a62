// This file wraps SIMD registers as vectors of numbers. It is the only one that knows an instruction set.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <utility>

#ifdef __SSE2__
#include <immintrin.h>
#endif

// The inner loops are quick only if their vectors stay in registers, which no call allows.
#define INLINE inline __attribute__((always_inline))
#define INLINED __attribute__((always_inline))  // the same for a lambda

namespace tiles {

#if defined(__AVX512F__)
constexpr int REGISTER_BYTES = 64;
#elif defined(__AVX2__)
constexpr int REGISTER_BYTES = 32;
#else
constexpr int REGISTER_BYTES = 16;
#endif

// On x86, only processors without AVX2 run the baseline. They are rare, so there it is compiled for fewer special cases.
#if defined(__x86_64__) && !defined(__AVX2__)
constexpr bool IS_FALLBACK = true;
#else
constexpr bool IS_FALLBACK = false;
#endif

// Loops over a tile's phases are compiled separately for each number of phases up to this one.
constexpr int MAX_UNROLLED_PHASES = IS_FALLBACK ? 3 : 7;

#ifdef __x86_64__
// Tell whether the processor and the operating system can run the AVX2 variant that setup.py compiles.
inline bool supports_avx2() { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); }

// Tell whether they can run the AVX-512 variant.
inline bool supports_avx512() {
    return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
           __builtin_cpu_supports("avx512vl") && supports_avx2();
}
#else
// Other architectures have only the baseline.
inline bool supports_avx2() { return false; }
inline bool supports_avx512() { return false; }
#endif

// These are the operations on one register that the compiler's vector extensions cannot express in one instruction.
// The templates are portable, and x86 overloads them with its intrinsics.
namespace native {

// Return the maximum in each lane.
template <class R> INLINE R maximum(R a, R b) { return a > b ? a : b; }

// Return the minimum in each lane.
template <class R> INLINE R minimum(R a, R b) { return a < b ? a : b; }

// Return the square root in each lane.
template <class R> INLINE R square_root(R a) {
    for (unsigned lane = 0; lane < sizeof(R) / sizeof(a[0]); lane++) a[lane] = std::sqrt(a[lane]);
    return a;
}

// Return a bit for each lane in which a > b.
template <class R> INLINE unsigned mask_greater(R a, R b) {
    unsigned bits = 0;
    for (unsigned lane = 0; lane < sizeof(R) / sizeof(a[0]); lane++) bits |= unsigned(a[lane] > b[lane]) << lane;
    return bits;
}

#if defined(__AVX512F__)
#define X86_REGISTER(R, SUFFIX)                                                \
    INLINE R maximum(R a, R b) { return _mm512_maskz_max_##SUFFIX(-1, a, b); } \
    INLINE R minimum(R a, R b) { return _mm512_maskz_min_##SUFFIX(-1, a, b); } \
    INLINE R square_root(R a) { return _mm512_maskz_sqrt_##SUFFIX(-1, a); }    \
    INLINE unsigned mask_greater(R a, R b) { return _mm512_cmp_##SUFFIX##_mask(a, b, _CMP_GT_OQ); }
X86_REGISTER(__m512, ps)
X86_REGISTER(__m512d, pd)
#elif defined(__SSE2__)
#define X86_REGISTER(R, PREFIX, SUFFIX)                                \
    INLINE R maximum(R a, R b) { return PREFIX##_max_##SUFFIX(a, b); } \
    INLINE R minimum(R a, R b) { return PREFIX##_min_##SUFFIX(a, b); } \
    INLINE R square_root(R a) { return PREFIX##_sqrt_##SUFFIX(a); }    \
    INLINE unsigned mask_greater(R a, R b) { return PREFIX##_movemask_##SUFFIX((R)(a > b)); }
#ifdef __AVX2__
X86_REGISTER(__m256, _mm256, ps)
X86_REGISTER(__m256d, _mm256, pd)
#else
X86_REGISTER(__m128, _mm, ps)
X86_REGISTER(__m128d, _mm, pd)
#endif
#endif

}  // namespace native

// A Vector holds one number in each *lane* of a register. It takes two registers where one would have only two lanes.
// Every operation is lane by lane, and a plain number stands for that number in all lanes.
template <class Real> struct Vector {
    static constexpr int WIDTH = REGISTER_BYTES / sizeof(Real);
    static constexpr int LANES = std::max(WIDTH, 4);
    static constexpr int PARTS = LANES / WIDTH;
    typedef Real Register __attribute__((vector_size(REGISTER_BYTES)));
    Register part[PARTS];

    Vector() = default;

    // Broadcast a value to all lanes.
    INLINE Vector(Real value) {
        for (int p = 0; p < PARTS; p++) part[p] = value - Register{};
    }

    // Return the value in one lane.
    INLINE Real operator[](int lane) const { return part[lane / WIDTH][lane % WIDTH]; }

    // Set the value in one lane.
    INLINE void set(int lane, Real value) { part[lane / WIDTH][lane % WIDTH] = value; }

#define BY_PART(EXPRESSION)                                        \
    Vector result;                                                 \
    for (int p = 0; p < PARTS; p++) result.part[p] = (EXPRESSION); \
    return result

    // These have their usual meaning in each lane.
    friend INLINE Vector operator+(Vector a, Vector b) { BY_PART(a.part[p] + b.part[p]); }
    friend INLINE Vector operator-(Vector a, Vector b) { BY_PART(a.part[p] - b.part[p]); }
    friend INLINE Vector operator*(Vector a, Vector b) { BY_PART(a.part[p] * b.part[p]); }
    friend INLINE Vector operator/(Vector a, Vector b) { BY_PART(a.part[p] / b.part[p]); }
    friend INLINE Vector maximum(Vector a, Vector b) { BY_PART(native::maximum(a.part[p], b.part[p])); }
    friend INLINE Vector minimum(Vector a, Vector b) { BY_PART(native::minimum(a.part[p], b.part[p])); }
    friend INLINE Vector square_root(Vector a) { BY_PART(native::square_root(a.part[p])); }
    INLINE void operator+=(Vector other) { *this = *this + other; }
    INLINE void operator-=(Vector other) { *this = *this - other; }

    // Return `then` in the lanes in which a > b, and `otherwise` in the rest.
    friend INLINE Vector if_greater(Vector a, Vector b, Vector then, Vector otherwise) {
        BY_PART(a.part[p] > b.part[p] ? then.part[p] : otherwise.part[p]);
    }

    // Return |a|. This clears the sign bit, which is the only bit that is set in −0.
    friend INLINE Vector absolute(Vector a) {
        using Bits = decltype(a.part[0] > 0);
        BY_PART(Register(Bits(a.part[p]) & ~Bits(-Register{})));
    }
#undef BY_PART

    // Return a bit for each lane in which a > b.
    friend INLINE unsigned mask_greater(Vector a, Vector b) {
        unsigned bits = 0;
        for (int p = 0; p < PARTS; p++) bits |= native::mask_greater(a.part[p], b.part[p]) << p * WIDTH;
        return bits;
    }

    // Return the maximum over the lanes.
    friend INLINE double reduce_max(Vector a) {
        Real result = a[0];
        for (int lane = 1; lane < LANES; lane++) result = std::max(result, a[lane]);
        return result;
    }

    // Return the sum over the lanes, in double precision.
    friend INLINE double reduce_sum(Vector a) {
        double sum = 0;
        for (int lane = 0; lane < LANES; lane++) sum += a[lane];
        return sum;
    }

    // Return values[index[lane]] in each of four lanes. Single loads are quicker than most processors' own gather.
    static INLINE Vector gather(const Real *values, const uint16_t *index) {
        Vector result;
        if constexpr (WIDTH == 4)
            result.part[0] = Register{values[index[0]], values[index[1]], values[index[2]], values[index[3]]};
        else
            for (int p = 0; p < PARTS; p++) result.part[p] = Register{values[index[2 * p]], values[index[2 * p + 1]]};
        return result;
    }

    // Return the lanes FROM..., where those of `second` are numbered on from those of `first`.
    template <int... FROM> static INLINE Vector shuffle(Vector first, Vector second) {
        Vector result;
        if constexpr (PARTS > 1) {
            int lane = 0;
            (result.set(lane++, FROM < LANES ? first[FROM % LANES] : second[FROM % LANES]), ...);
        } else {
#ifdef __clang__
            result.part[0] = __builtin_shufflevector(first.part[0], second.part[0], FROM...);
#else
            using Lanes = decltype(first.part[0] > second.part[0]);
            result.part[0] = __builtin_shuffle(first.part[0], second.part[0], Lanes{FROM...});
#endif
        }
        return result;
    }
};

// A Pack holds a given number of lanes, in as many registers as that takes.
template <class Real, int LANES> struct Pack {
    typedef Real Type __attribute__((vector_size(LANES * sizeof(Real))));
    Type lanes;

    // Load consecutive numbers, which need not be aligned.
    INLINE explicit Pack(const void *first) { std::memcpy(&lanes, first, sizeof lanes); }

    // Return the sum over the lanes. It is taken by halves, which costs one instruction for each halving.
    INLINE Real sum() const {
        if constexpr (LANES == 2) {
            return lanes[0] + lanes[1];
        } else {
            Pack<Real, LANES / 2> low(&lanes);
            Pack<Real, LANES / 2> high(reinterpret_cast<const Real *>(&lanes) + LANES / 2);
            low.lanes += high.lanes;
            return low.sum();
        }
    }
};

// Return Σ weight·value over `count` vectors that lie `stride` apart, in double precision.
template <class Real>
INLINE double weighted_sum(const double *weight, const Vector<Real> *value, long stride, int count) {
    constexpr int LANES = Vector<Real>::LANES;
    using Reals = Pack<Real, LANES>;
    using Doubles = Pack<double, LANES>;
    Doubles terms(weight);
    terms.lanes *= __builtin_convertvector(Reals(value).lanes, typename Doubles::Type);
#pragma GCC unroll 8
    for (int k = 1; k < count; k++)
        terms.lanes += Doubles(weight + k * LANES).lanes *
                       __builtin_convertvector(Reals(value + k * stride).lanes, typename Doubles::Type);
    return terms.sum();
}

}  // namespace tiles
