// A pack whose lanes are those of a CPU's vector register.
#pragma once

#include <utility>

#include "simd/floats.h"

#ifdef __SSE2__
#include <immintrin.h>
#endif

namespace jaxasc::JAXASC_TARGET {

template <class T, int kCount>
struct VectorOf {
  typedef T Type __attribute__((vector_size(kCount * sizeof(T))));  // NOLINT(modernize-use-using)
};
template <class T, int kCount>
using Vector = typename VectorOf<T, kCount>::Type;

template <class Float, int kBytes>
struct VectorPack {
  using T = Float;
  using Int = std::conditional_t<sizeof(T) == 4, std::int32_t, std::int64_t>;
  static constexpr int kLanes = kBytes / sizeof(T), kStride = 1;
  using V = Vector<T, kLanes>;
  using I = Vector<Int, kLanes>;
  using U = Vector<std::make_unsigned_t<Int>, kLanes>;
  using Mask = decltype(V{} < V{});

  static JAXASC_INLINE I lane() {
    I lanes{};
    for (int l = 0; l < kLanes; ++l) lanes[l] = l;
    return lanes;
  }

  static JAXASC_INLINE bool any(Mask mask) {
#ifdef __AVX512F__
    if constexpr (kBytes == 64) return _mm512_test_epi32_mask(__m512i(mask), __m512i(mask)) != 0;
#endif
#ifdef __AVX2__
    if constexpr (kBytes == 32) return _mm256_movemask_epi8(__m256i(mask)) != 0;
#endif
#ifdef __SSE2__
    if constexpr (kBytes == 16) return _mm_movemask_epi8(__m128i(mask)) != 0;
#endif
    Int found = 0;
    for (int l = 0; l < kLanes; ++l) found |= mask[l];
    return found != 0;
  }

  // A hint: `any` where lanes share their control flow, and the lane's own mask where they do not.
  static JAXASC_INLINE bool any_here(Mask mask) { return any(mask); }

  static JAXASC_INLINE V abs(V value) { return V(U(value) & (~U{} >> 1)); }

  static JAXASC_INLINE V converted(I whole) { return __builtin_convertvector(whole, V); }

  static JAXASC_INLINE V sqrt(V value) {
#ifdef __AVX2__
    if constexpr (kBytes == 32 && sizeof(T) == 4) return V(_mm256_sqrt_ps(__m256(value)));
    if constexpr (kBytes == 32 && sizeof(T) == 8) return V(_mm256_sqrt_pd(__m256d(value)));
#endif
    return from_lanes([&](int l) {
      if constexpr (sizeof(T) == 4) return __builtin_sqrtf(value[l]);
      return T(__builtin_sqrt(value[l]));
    });
  }

  // Each lane takes the value of the lane that it names.
  static JAXASC_INLINE V shuffle(V value, I source) {
#ifdef __clang__
    return from_lanes([&](int l) { return value[source[l] & (kLanes - 1)]; });
#else
    return __builtin_shuffle(value, source);
#endif
  }

  template <class A>
  static JAXASC_INLINE auto in_lane(A value, int lane) {
    return value[lane];
  }

  template <class Make>
  static JAXASC_INLINE V from_lanes(const Make& make) {
    V result{};
    for (int l = 0; l < kLanes; ++l) result[l] = make(l);
    return result;
  }

  template <class A, class Take>
  static JAXASC_INLINE void to_lanes(A value, const Take& take) {
    for (int l = 0; l < kLanes; ++l) take(l, value[l]);
  }

  // to[i], lane l = from(l)[i * step], for i below count.
  template <class Source>
  static JAXASC_INLINE void gather(const Source& from, int step, int count, V* to) {
    decltype(from(0)) rows[kLanes];
    for (int l = 0; l < kLanes; ++l) rows[l] = from(l);
    int i = 0;
    if constexpr (sizeof(*rows[0]) == 1) {
      for (; step == 1 && i + kWord <= count; i += kWord) read_bytes(rows, i, to + i);
    } else {
      for (; step == 1 && i + kSide <= count; i += kSide) {
        V block[kSide];
#pragma GCC unroll 4
        for (int r = 0; r < kSide; ++r) block[r] = read<kLanes>(rows + r, i);
        transpose(block);
#pragma GCC unroll 4
        for (int r = 0; r < kSide; ++r) to[i + r] = block[r];
      }
    }
    const auto entry = [&](std::int64_t at) {
      return from_lanes([&](int l) { return T(rows[l][at]); });
    };
    if (step == 0) {
      for (const V shared = entry(0); i < count; ++i) to[i] = shared;
    }
    for (; i < count; ++i) to[i] = entry(std::int64_t{i} * step);
  }

  // to(l)[i] = from[i], lane l, for i below count and wherever to(l) is not null.
  template <class Target>
  static JAXASC_INLINE void scatter(const V* from, int count, const Target& to) {
    using Out = std::remove_pointer_t<decltype(to(0))>;
    Out* rows[kLanes];
    for (int l = 0; l < kLanes; ++l) rows[l] = to(l);
    int i = 0;
    if constexpr (sizeof(Out) == 1) {
      for (; i + kWord <= count; i += kWord) write_bytes(from + i, rows, i);
    } else {
      for (; i + kSide <= count; i += kSide) {
        V block[kSide];
#pragma GCC unroll 4
        for (int r = 0; r < kSide; ++r) block[r] = from[i + r];
        transpose(block);
#pragma GCC unroll 4
        for (int r = 0; r < kSide; ++r) write<kLanes>(block[r], rows + r, i);
      }
    }
    for (; i < count; ++i) {
      for (int l = 0; l < kLanes; ++l) {
        if (rows[l]) rows[l][i] = Out(from[i][l]);
      }
    }
  }

 private:
  // Squares of this side are transposed within 16 bytes, where shuffles are cheap.
  static constexpr int kSide = 16 / sizeof(T);

  // Bytes move so many at a time, as one little-endian word in each lane.
  static constexpr int kWord = 4;
  using Words = Vector<std::int32_t, kLanes>;
  using Bits = Vector<std::uint32_t, kLanes>;

  static JAXASC_INLINE void read_bytes(const std::int8_t* const* rows, int i, V* to) {
    Bits words{};
#pragma GCC unroll 16
    for (int l = 0; l < kLanes; ++l) {
      std::uint32_t word = 0;
      std::memcpy(&word, rows[l] + i, kWord);
      words[l] = word;
    }
#pragma GCC unroll 4
    for (int k = 0; k < kWord; ++k)
      to[k] = __builtin_convertvector(Words(words << (24 - (8 * k))) >> 24, V);
  }

  static JAXASC_INLINE void write_bytes(const V* from, std::int8_t* const* rows, int i) {
    Bits words{};
#pragma GCC unroll 4
    for (int k = 0; k < kWord; ++k)
      words |= (Bits(__builtin_convertvector(from[k], Words)) & 0xFF) << (8 * k);
#pragma GCC unroll 16
    for (int l = 0; l < kLanes; ++l) {
      const std::uint32_t word = words[l];
      if (rows[l]) std::memcpy(rows[l] + i, &word, kWord);
    }
  }

  template <int kOffset, class A, int... k>
  static JAXASC_INLINE auto take(A a, A b, std::integer_sequence<int, k...> /*lanes*/) {
    return __builtin_shufflevector(a, b, (k + kOffset)...);
  }

  template <int kHalf, int... k>
  static JAXASC_INLINE V zip(V a, V b, std::integer_sequence<int, k...> /*lanes*/) {
    return __builtin_shufflevector(
        a, b, (k / kSide * kSide + k % kSide / 2 + kHalf * kSide / 2 + k % 2 * kLanes)...);
  }

  static JAXASC_INLINE void transpose(V (&block)[kSide]) {
    constexpr auto lanes = std::make_integer_sequence<int, kLanes>();
#pragma GCC unroll 2
    for (int stage = 1; stage < kSide; stage *= 2) {
      V next[kSide];
#pragma GCC unroll 2
      for (int r = 0; r < kSide / 2; ++r) {
        next[2 * r] = zip<0>(block[r], block[r + (kSide / 2)], lanes);
        next[(2 * r) + 1] = zip<1>(block[r], block[r + (kSide / 2)], lanes);
      }
#pragma GCC unroll 4
      for (int r = 0; r < kSide; ++r) block[r] = next[r];
    }
  }

  template <int kCount, class In>
  static JAXASC_INLINE Vector<T, kCount> read(const In* const* rows, int i) {
    if constexpr (kCount == kSide) {
      Vector<In, kSide> piece;
      std::memcpy(&piece, rows[0] + i, sizeof piece);
      return __builtin_convertvector(piece, Vector<T, kSide>);
    } else {
      return take<0>(read<kCount / 2>(rows, i), read<kCount / 2>(rows + (kCount / 2), i),
                     std::make_integer_sequence<int, kCount>());
    }
  }

  template <int kCount, class Out>
  static JAXASC_INLINE void write(Vector<T, kCount> value, Out* const* rows, int i) {
    if constexpr (kCount == kSide) {
      const auto piece = __builtin_convertvector(value, Vector<Out, kSide>);
      if (rows[0]) std::memcpy(rows[0] + i, &piece, sizeof piece);
    } else {
      constexpr auto half = std::make_integer_sequence<int, kCount / 2>();
      write<kCount / 2>(take<0>(value, value, half), rows, i);
      write<kCount / 2>(take<kCount / 2>(value, value, half), rows + (kCount / 2), i);
    }
  }
};

}  // namespace jaxasc::JAXASC_TARGET
