// The lane type: a compiler vector on the CPU, a plain scalar in a CUDA thread.
//
// Arithmetic, comparison and `?:` already work on both. This file adds the rest.
//
// The linker must never have two copies of a function, built for different instruction sets, to
// choose between. So functions are FSV_INLINE. Large ones may be FSV_CALLED, to keep the build
// quick, if the lane type is a template argument or only scalar kernels use them.
#pragma once

#include <cstdint>
#include <type_traits>
#include <utility>

#if defined(__AVX2__) && !defined(__CUDACC__)
#include <immintrin.h>
#define FSV_MASKED_MOVES
#endif

#ifdef __CUDACC__
#define FSV_INLINE __host__ __device__ __forceinline__
#define FSV_CALLED __host__ __device__ __noinline__
#define FSV_UNROLL
#else
#define FSV_INLINE inline __attribute__((always_inline))
#define FSV_CALLED inline __attribute__((noinline))
#define FSV_UNROLL _Pragma("GCC unroll 16")
#endif
#define FSV_LAMBDA __attribute__((always_inline))

// A method template of `this`, as a function that can be passed.
#define FSV_METHOD(name) [this](auto&&... arguments) FSV_LAMBDA { return this->name(arguments...); }

namespace fsv {

using Index = std::int64_t;

template <class V, bool = std::is_arithmetic_v<V>>
struct LaneTraits {
  using Scalar = V;
  using Bits = std::conditional_t<sizeof(V) == 4, std::uint32_t, std::uint64_t>;
};

#ifndef __CUDACC__
template <class T, int Bytes>
struct Vector {
  typedef T type __attribute__((vector_size(Bytes)));
};

template <class V>
struct LaneTraits<V, false> {
  using Scalar = std::decay_t<decltype(V{}[0])>;
  using Bits = typename Vector<typename LaneTraits<Scalar>::Bits, sizeof(V)>::type;
};
#endif

// Lanes of double that fill as many bytes as V, or one double.
template <class V, bool = std::is_arithmetic_v<V>>
struct Doubles {
  using type = double;
};

#ifndef __CUDACC__
template <class V>
struct Doubles<V, false> : Vector<double, sizeof(V)> {};
#endif

template <class V>
using ScalarOf = typename LaneTraits<V>::Scalar;

template <class V>
constexpr Index kWidth = sizeof(V) / sizeof(ScalarOf<V>);

FSV_INLINE Index smaller(Index a, Index b) { return a < b ? a : b; }
FSV_INLINE Index blocks(Index count, Index size) { return (count + size - 1) / size; }

template <class V>
FSV_INLINE V splat(ScalarOf<V> x) {
  return x - V{};
}

template <class To, class From>
FSV_INLINE To reinterpret(From x) {
  static_assert(sizeof(To) == sizeof(From));
  To result;
  __builtin_memcpy(&result, &x, sizeof(To));
  return result;
}

template <class V>
FSV_INLINE auto lane(V x, [[maybe_unused]] Index j) {
  if constexpr (kWidth<V> == 1) {
    return x;
  } else {
    return ScalarOf<V>(x[j]);
  }
}

template <class V>
FSV_INLINE void set_lane(V& x, [[maybe_unused]] Index j, ScalarOf<V> value) {
  if constexpr (kWidth<V> == 1) {
    x = value;
  } else {
    x[j] = value;
  }
}

// 0, 1, 2, ...
template <class V>
FSV_INLINE V iota() {
  V x{};
  for (Index j = 0; j < kWidth<V>; ++j) set_lane(x, j, ScalarOf<V>(j));
  return x;
}

// Whether a comparison holds in some lane.
template <class Mask>
FSV_INLINE bool any(Mask mask) {
#ifdef FSV_MASKED_MOVES
  if constexpr (sizeof(Mask) == 64) {
    return _mm512_test_epi32_mask(reinterpret<__m512i>(mask), reinterpret<__m512i>(mask));
  }
  if constexpr (sizeof(Mask) == 32) return _mm256_movemask_ps(reinterpret<__m256>(mask));
#endif
  bool found = false;
  for (Index j = 0; j < kWidth<Mask>; ++j) found |= bool(lane(mask, j));
  return found;
}

// Alternate lanes of a and b, from their lower halves or their upper ones.
template <bool Upper, class V, std::size_t... J>
FSV_INLINE V interleave(V a, V b, std::index_sequence<J...>) {
  constexpr std::size_t width = sizeof...(J), start = Upper * width / 2;
#ifdef __clang__
  return __builtin_shufflevector(a, b, (start + J / 2 + J % 2 * width)...);
#else
  return __builtin_shuffle(a, b, typename LaneTraits<V>::Bits{(start + J / 2 + J % 2 * width)...});
#endif
}

// Swaps the lanes of a square of vectors with its rows.
template <class V>
FSV_INLINE void transpose([[maybe_unused]] V (&tile)[kWidth<V>]) {
#ifndef __CUDACC__
  if constexpr (kWidth<V> > 1) {
    constexpr std::make_index_sequence<kWidth<V>> lanes;
    FSV_UNROLL
    for (Index done = 1; done < kWidth<V>; done *= 2) {
      V next[kWidth<V>];
      FSV_UNROLL
      for (Index j = 0; j < kWidth<V> / 2; ++j) {
        next[2 * j] = interleave<false>(tile[j], tile[j + kWidth<V> / 2], lanes);
        next[2 * j + 1] = interleave<true>(tile[j], tile[j + kWidth<V> / 2], lanes);
      }
      FSV_UNROLL
      for (Index j = 0; j < kWidth<V>; ++j) tile[j] = next[j];
    }
  }
#endif
}

// Calls step(first, size) over 0..count, in groups of `Size` and then one at a time. The size is a
// type, so that a group's values stay in registers, and its chains of arithmetic overlap.
template <int Size, class Step>
FSV_INLINE void in_groups(Index count, Step step) {
  Index first = 0;
  for (; first + Size <= count; first += Size) step(first, std::integral_constant<int, Size>{});
  for (; first < count; ++first) step(first, std::integral_constant<int, 1>{});
}

// A task's working memory. Vectors lie side by side. CUDA threads interleave theirs, so that a
// warp's accesses coalesce.
template <class V>
struct Scratch {
  V* base;
  Index stride;

  FSV_INLINE V& operator[](Index i) const { return base[offset(i)]; }

  FSV_INLINE Scratch from(Index i) const { return {base + offset(i), stride}; }

  // Splits off the first `count` entries.
  FSV_INLINE Scratch take(Index count) {
    const Scratch front = *this;
    base += offset(count);
    return front;
  }

 private:
  FSV_INLINE Index offset(Index i) const { return kWidth<V> == 1 ? i * stride : i; }
};

// Some neighbouring days, or other rows.
struct Span {
  Index first, end;

  FSV_INLINE Index count() const { return end - first; }
};

// A vector need not be aligned in memory. A scalar is read and written as its own type: through
// memcpy, CUDA would lose the alignment and move it a byte at a time.
template <class V>
FSV_INLINE V read(const ScalarOf<V>* from) {
  if constexpr (kWidth<V> == 1) {
    return *from;
  } else {
    V x;
    __builtin_memcpy(&x, from, sizeof(V));
    return x;
  }
}

template <class V>
FSV_INLINE void write(ScalarOf<V>* to, V x) {
  if constexpr (kWidth<V> == 1) {
    *to = x;
  } else {
    __builtin_memcpy(to, &x, sizeof(V));
  }
}

// The neighbouring items (series or days) that one task holds in its lanes. The last block of an
// axis may be partly empty: there, loads give 0 and stores do nothing.
template <class V>
struct Block {
  using T = ScalarOf<V>;
  Index first, count;

  FSV_INLINE Block(Index index, Index extent)
      : first(index * kWidth<V>), count(smaller(kWidth<V>, extent - first)) {}

  // These lanes, or none of them.
  FSV_INLINE Block only_if(bool wanted) const {
    Block result = *this;
    if (!wanted) result.count = 0;
    return result;
  }

  // `row` points at item 0 of an axis whose items are `stride` apart.
  FSV_INLINE V gather(const T* row, Index stride) const {
    if constexpr (kWidth<V> == 1) {
      return count > 0 ? row[first * stride] : T(0);
    } else {
      V x{};
      if (count == kWidth<V>) {
        FSV_UNROLL
        for (Index j = 0; j < kWidth<V>; ++j) x[j] = row[(first + j) * stride];
        return x;
      }
      for (Index j = 0; j < count; ++j) x[j] = row[(first + j) * stride];
      return x;
    }
  }

  FSV_INLINE void scatter(T* row, Index stride, V x) const {
    if constexpr (kWidth<V> == 1) {
      if (count > 0) row[first * stride] = x;
    } else {
      for (Index j = 0; j < count; ++j) row[(first + j) * stride] = x[j];
    }
  }

  FSV_INLINE V load(const T* row) const {
    if (count == kWidth<V>) return read<V>(row + first);
    if (count <= 0) return V{};
#ifdef FSV_MASKED_MOVES
    const float* words = reinterpret_cast<const float*>(row + first);
    if constexpr (sizeof(V) == 64) return reinterpret<V>(_mm512_maskz_loadu_ps(bits(), words));
    if constexpr (sizeof(V) == 32) return reinterpret<V>(_mm256_maskload_ps(words, signs()));
#endif
    return gather(row, 1);
  }

  FSV_INLINE void store(T* row, V x) const {
    if (count == kWidth<V>) return write(row + first, x);
    if (count <= 0) return;
#ifdef FSV_MASKED_MOVES
    float* words = reinterpret_cast<float*>(row + first);
    if constexpr (sizeof(V) == 64)
      return _mm512_mask_storeu_ps(words, bits(), reinterpret<__m512>(x));
    if constexpr (sizeof(V) == 32)
      return _mm256_maskstore_ps(words, signs(), reinterpret<__m256>(x));
#endif
    scatter(row, 1, x);
  }

  // These lanes of some rows that lie `stride` apart, to and from those rows of working memory.
  FSV_CALLED void read_column(const T* array, Index stride, Span rows, Scratch<V> out) const {
    const Block local = *this;
    for (Index t = rows.first; t < rows.end; ++t) {
      local.prefetch(array + smaller(t + kLookAhead, rows.end - 1) * stride);
      out[t] = local.load(array + t * stride);
    }
  }

  FSV_CALLED void write_column(T* array, Index stride, Span rows, Scratch<V> in) const {
    const Block local = *this;
    for (Index t = rows.first; t < rows.end; ++t) {
      local.prefetch(array + smaller(t + kLookAhead, rows.end - 1) * stride);
      local.store(array + t * stride, in[t]);
    }
  }

  // The first `columns` of a table with a row for each item, to and from working memory.
  FSV_CALLED void read_rows(const T* table, Index stride, Index columns, Scratch<V> out) const {
    const Block local = *this;
    for (Index index = 0; index * kWidth<V> < columns; ++index) {
      const Block across(index, columns);
      V tile[kWidth<V>];
      FSV_UNROLL
      for (Index j = 0; j < kWidth<V>; ++j) {
        tile[j] = j < local.count ? across.load(table + (local.first + j) * stride) : V{};
      }
      transpose(tile);
      FSV_UNROLL
      for (Index j = 0; j < kWidth<V>; ++j) {
        if (j < across.count) out[across.first + j] = tile[j];
      }
    }
  }

  FSV_CALLED void write_rows(T* table, Index stride, Index columns, Scratch<V> in) const {
    const Block local = *this;
    for (Index index = 0; index * kWidth<V> < columns; ++index) {
      const Block across(index, columns);
      V tile[kWidth<V>];
      FSV_UNROLL
      for (Index j = 0; j < kWidth<V>; ++j) tile[j] = j < across.count ? in[across.first + j] : V{};
      transpose(tile);
      FSV_UNROLL
      for (Index j = 0; j < kWidth<V>; ++j) {
        if (j < local.count) across.store(table + (local.first + j) * stride, tile[j]);
      }
    }
  }

  FSV_INLINE void prefetch([[maybe_unused]] const T* row) const {
#ifndef __CUDACC__
    __builtin_prefetch(row + first);
    __builtin_prefetch(row + first + count - 1);
#endif
  }

 private:
  // The hardware does not follow a stride that crosses a page every few rows.
  static constexpr Index kLookAhead = 24;

#ifdef FSV_MASKED_MOVES
  // Masks over 32-bit words, so that one form serves float and double.
  FSV_INLINE int word_count() const { return static_cast<int>(count * sizeof(T) / 4); }
  FSV_INLINE std::uint16_t bits() const { return (1u << word_count()) - 1; }
  FSV_INLINE __m256i signs() const {
    return _mm256_cmpgt_epi32(_mm256_set1_epi32(word_count()),
                              _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
  }
#endif
};

// The base of kernels that do not use their lanes. They are built for the baseline alone.
struct ScalarKernel {};

// A compensated (Kahan) sum: its error does not grow with the number of terms. Start it with {}.
template <class V>
struct Sum {
  V total, lost;

  FSV_INLINE void add(V x) {
    const V term = x - lost;
    const V next = total + term;
    lost = (next - total) - term;
    total = next;
  }
};

}  // namespace fsv
