// Arrays that belong to Python, and loops that threads share.
#pragma once

#include <algorithm>
#include <cstddef>
#include <exception>
#include <stdexcept>
#include <vector>

#ifdef _OPENMP
#include <omp.h>
#endif

#include "vectors.hpp"

namespace tiles {

using Index = std::ptrdiff_t;

template <class Item> struct Span {
    Item *data = nullptr;
    Index size = 0;

    Span() = default;
    Span(Item *first, Index count) : data(first), size(count) {}
    template <class Other> Span(const std::vector<Other> &items) : data(items.data()), size(items.size()) {}
    template <class Other> Span(std::vector<Other> &items) : data(items.data()), size(items.size()) {}

    INLINE Item &operator[](Index k) const {
#ifdef PETSC_PDAS_CHECKED
        if (k < 0 || k >= size) throw std::out_of_range("an index is out of bounds in a tile kernel");
#endif
        return data[k];
    }
    // An array with a row for each colour has the two of them one after the other.
    Span of_colour(int colour) const { return {data + colour * (size / 2), size / 2}; }
};

// An array as it comes from Python. It is empty for None. A field stays one until the precision is known.
struct Array {
    void *data = nullptr;
    Index bytes = 0;

    template <class Item> Span<Item> as() const { return {static_cast<Item *>(data), bytes / Index(sizeof(Item))}; }
    template <class Item> operator Span<Item>() const { return as<Item>(); }
};

template <class Item> Array array_of(std::vector<Item> &items) {
    return {items.data(), Index(items.size() * sizeof(Item))};
}

#ifdef _OPENMP
constexpr bool HAS_THREADS = true;
inline int this_thread() { return omp_get_thread_num(); }
#else
constexpr bool HAS_THREADS = false;
inline int this_thread() { return 0; }
#endif

// Work is cut into chunks of a fixed size, and sums are taken chunk by chunk. So no result depends on the threads.
constexpr Index CHUNK = 128;
constexpr Index CHUNKS_PER_THREAD = 3;  // with fewer, waking a thread costs more than it saves

inline Index chunks_of(Index count) { return (count + CHUNK - 1) / CHUNK; }

struct Chunk {
    Index number, first, stop;
    int thread;
};

template <class Work> void in_chunks(Index count, int threads, Work work) {
    const Index chunks = chunks_of(count);
    const auto chunk = [=](Index k, int thread) {
        return Chunk{k, k * CHUNK, std::min(count, (k + 1) * CHUNK), thread};
    };
    threads = int(std::min<Index>(threads, chunks / CHUNKS_PER_THREAD));
    std::exception_ptr failure;  // an exception must not leave a thread
#ifdef _OPENMP
#pragma omp parallel for schedule(static) num_threads(std::max(threads, 1))
#endif
    for (Index k = 0; k < chunks; k++) {
        try {
            work(chunk(k, this_thread()));
        } catch (...) {
#ifdef _OPENMP
#pragma omp critical
#endif
            failure = std::current_exception();
        }
    }
    if (failure) std::rethrow_exception(failure);
}

// An array for each thread. They lie far enough apart that no two share a cache line.
template <class Item> class PerThread {
    Index size, stride;
    std::vector<Item> items;

  public:
    PerThread(int threads, Index count, Item value)
        : size(count), stride(count + 128 / sizeof(Item) + 1), items(threads * stride, value) {}
    Span<Item> operator[](int thread) { return {items.data() + thread * stride, size}; }
};

}  // namespace tiles
