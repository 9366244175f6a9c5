// Arithmetic on a pack: the twin of floats.py, with an exponential and a logarithm.
#pragma once

#include "call.h"

#ifdef __AVX2__
#include <immintrin.h>
#endif

namespace jaxasc::JAXASC_TARGET {

template <class To, class From>
JAXASC_INLINE To bit_cast(const From& from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  memcpy(&to, &from, sizeof to);
  return to;
}

// As in floats.py, each gives `b` if `a` is NaN.
template <class A>
JAXASC_INLINE A minimum(A a, A b) {
  return a < b ? a : b;
}
template <class A>
JAXASC_INLINE A maximum(A a, A b) {
  return a > b ? a : b;
}
#ifdef __AVX2__
// The instructions mean just that. Against a constant, GCC would otherwise choose two slower ones.
#define JAXASC_MIN_MAX(Float, bytes, prefix, suffix, ...)              \
  typedef Float Float##bytes __attribute__((vector_size(bytes)));      \
  JAXASC_INLINE Float##bytes minimum(Float##bytes a, Float##bytes b) { \
    return prefix##_min_##suffix(__VA_ARGS__);                         \
  }                                                                    \
  JAXASC_INLINE Float##bytes maximum(Float##bytes a, Float##bytes b) { \
    return prefix##_max_##suffix(__VA_ARGS__);                         \
  }
JAXASC_MIN_MAX(float, 32, _mm256, ps, a, b)   // NOLINT(modernize-use-using)
JAXASC_MIN_MAX(double, 32, _mm256, pd, a, b)  // NOLINT(modernize-use-using)
#ifdef __AVX512F__  // with every lane in the mask, since GCC 12 warns about the plain forms
JAXASC_MIN_MAX(float, 64, _mm512_maskz, ps, 0xFFFF, a, b)
JAXASC_MIN_MAX(double, 64, _mm512_maskz, pd, 0xFF, a, b)
#endif
#undef JAXASC_MIN_MAX
#endif
#ifdef __CUDACC_RTC__
// One instruction each. They differ from the above only where `b` is NaN, in rows that fail anyway.
JAXASC_INLINE float minimum(float a, float b) { return fminf(a, b); }
JAXASC_INLINE float maximum(float a, float b) { return fmaxf(a, b); }
JAXASC_INLINE double minimum(double a, double b) { return fmin(a, b); }
JAXASC_INLINE double maximum(double a, double b) { return fmax(a, b); }
#endif
template <class A>
JAXASC_INLINE A clip(A x, A low, A high) {
  return maximum(minimum(x, high), low);
}

template <class P>
struct Floats : P {
  using Pack = P;
  using typename P::I;
  using typename P::Int;
  using typename P::Mask;
  using typename P::T;
  using typename P::U;
  using typename P::V;

  static constexpr bool kSingle = sizeof(T) == 4;
  static constexpr int kBits = 8 * sizeof(T);
  static constexpr int kMantissa = kSingle ? 23 : 52;
  static constexpr int kBias = kSingle ? 127 : 1023;
  static constexpr T kEpsilon = T(kSingle ? 0x1p-23 : 0x1p-52);
  static constexpr T kTiny = T(kSingle ? 0x1p-126 : 0x1p-1022);
  static constexpr T kLargest = T(kSingle ? 0x1.fffffep127 : 0x1.fffffffffffffp1023);
  static constexpr T kInf = T(__builtin_bit_cast(float, 0x7f800000));
  static constexpr T kNaN = T(__builtin_bit_cast(float, 0x7fc00000));
  static constexpr T kHuge = T(kSingle ? 0x1p100 : 0x1p996);
  static constexpr T kFarOut = kHuge * T(0x1p-40);
  static constexpr Int kSignBit = -2 * (Int{1} << (kBits - 2));
  static constexpr Int kOne = Int{1} << kMantissa;  // one step of the exponent
  static constexpr Int kTop = (2 * kBias + 1) * kOne;
  static constexpr Int kBottom = kOne - kTop - 1;

  static JAXASC_INLINE V all(T value) { return value - V{}; }
  static JAXASC_INLINE I keys(Int value) { return value + I{}; }
  static JAXASC_INLINE I bits(V x) { return bit_cast<I>(x); }
  static JAXASC_INLINE V from_bits(I x) { return bit_cast<V>(x); }
  using P::abs;
  static JAXASC_INLINE V flag(Mask mask) { return mask ? all(1) : V{}; }
  static JAXASC_INLINE Mask never() { return V{} > V{}; }
  static JAXASC_INLINE Mask is_finite(V x) { return abs(x) < kInf; }
  static JAXASC_INLINE Mask is_number(V x) { return x <= kInf; }

  static JAXASC_INLINE V from_key(I key) {
    const U mirror = bit_cast<U>(keys(kSignBit + kOne - 1));
    return key < 0 ? bit_cast<V>(mirror - bit_cast<U>(key)) : from_bits(key);
  }

  static JAXASC_INLINE I to_key(V x) {
    const U mirror = bit_cast<U>(keys(kSignBit + kOne - 1));
    return x <= -kTiny ? bit_cast<I>(mirror - bit_cast<U>(x)) : (x < kTiny ? I{} : bits(x));
  }

  // A whole number as a float. Few processors convert 64 bits, so a double takes only 52.
  static JAXASC_INLINE V from_count(I count) {
    constexpr T kShift = T(1.5) * T(kOne);
    if constexpr (kSingle) return P::converted(count);
    return from_bits(bits(all(kShift)) + count) - kShift;
  }

  static JAXASC_INLINE V power_of_two_below(V x) { return from_bits(bits(x) & kTop); }

  // As in floats.py: the product, rounded whatever the compiler would fuse it with.
  static JAXASC_INLINE V unfused(V product) { return minimum(product, all(kInf)); }

  static JAXASC_INLINE V interpolate(V low, V high, V share) {
    const V from_high = share < 1 ? high - (1 - share) * (high - low) : high;
    return share < T(0.5) ? low + share * (high - low) : from_high;
  }

  // The nearest whole number, for x of at least 0.
  static JAXASC_INLINE V round(V x) { return x < T(kOne) ? (x + T(kOne)) - T(kOne) : x; }

  static JAXASC_INLINE V floor(V x) {
    const V nearest = from_bits(bits(round(abs(x))) | (bits(x) & kSignBit));
    return nearest > x ? nearest - 1 : nearest;
  }

  // scale * value, where 0 silences an infinity.
  static JAXASC_INLINE V times(V scale, V value) {
    return ((scale == 0) | (value == 0)) ? V{} : scale * value;
  }

  // Within 2 ulps. A result below twice the smallest normal float may be 0.
  static JAXASC_INLINE V exp(V x) {
    x = maximum(all(T(kSingle ? -87.5 : -708.5)), minimum(all(T(kSingle ? 89 : 710)), x));
    constexpr T kShift = T(1.5) * T(kOne);
    const V shifted = x * T(1.4426950408889634) + kShift;
    const V k = shifted - kShift;
    const V r = (x - k * kLog2High) - k * kLog2Low;
    const U half_scale = (bit_cast<U>(shifted) + (kBias - 1)) << kMantissa;
    return (2 + 2 * r * exp_series<2>(r)) * bit_cast<V>(half_scale);
  }

  // Within 6 ulps.
  static JAXASC_INLINE V expm1(V x) { return abs(x) < T(0.34) ? x * exp_series<2>(x) : exp(x) - 1; }

  // Within 3 ulps. A subnormal x counts as 0.
  static JAXASC_INLINE V log(V x) {
    const U root_half = bit_cast<U>(all(T(0.7071067811865476)));
    const U moved = bit_cast<U>(x) + (bit_cast<U>(all(1)) - root_half);
    const V m = bit_cast<V>((moved & (kOne - 1)) + root_half);
    const V k = bit_cast<V>((moved >> kMantissa) | bit_cast<U>(all(T(kOne)))) - T(kOne + kBias);
    const V s = (m - 1) / (m + 1);
    const V result =
        k * kLog2High + (2 * s + (2 * s * s * s * log_series<3>(s * s) + k * kLog2Low));
    return x < kTiny ? (x < 0 ? all(kNaN) : all(-kInf)) : (x < kInf ? result : x);
  }

  // Within 4 ulps.
  static JAXASC_INLINE V log1p(V x) {
    const V sum = 1 + x;
    return log(sum) + (abs(x) < 1 ? (x - (sum - 1)) / sum : V{});
  }

  // For a base of at least 0. Within 3 + 3 |log of the result| ulps.
  static JAXASC_INLINE V pow(V base, V power) {
    return power == 0 ? all(1) : exp(log(base) * power);
  }

 private:
  static constexpr T kLog2High = T(kSingle ? 0.693359375 : 0x1.62e42fee00000p-1);
  static constexpr T kLog2Low = T(kSingle ? -2.1219444005469057e-4 : 0x1.a39ef35793c76p-33);

  // (exp(r) - 1) / r = 1 + r / 2! + r^2 / 3! + ...
  template <int kTerm, std::int64_t kFactorial = 1>
  static JAXASC_INLINE V exp_series(V r) {
    if constexpr (kTerm > (kSingle ? 7 : 13)) {
      return all(T(1.0 / double(kFactorial)));
    } else {
      return T(1.0 / double(kFactorial)) + r * exp_series<kTerm + 1, kFactorial * kTerm>(r);
    }
  }

  // 1 / 3 + z / 5 + z^2 / 7 + ...
  template <int kTerm>
  static JAXASC_INLINE V log_series(V z) {
    if constexpr (kTerm >= (kSingle ? 9 : 21)) {
      return all(T(1.0 / kTerm));
    } else {
      return T(1.0 / kTerm) + z * log_series<kTerm + 2>(z);
    }
  }
};

#define JAXASC_TYPES(Layout)    \
  using F = typename Layout::F; \
  using P = typename F::Pack;   \
  using T = typename F::T;      \
  using V = typename F::V;      \
  using I = typename F::I;      \
  using Int = typename F::Int;  \
  using Mask = typename F::Mask

// One number for each variable, in scratch. Entries -1 and `steps` can hold its neighbours.
template <class P>
struct Column {
  typename P::V* at;
  JAXASC_INLINE typename P::V& operator[](int i) const {
    return at[std::ptrdiff_t{i} * P::kStride];
  }
};

}  // namespace jaxasc::JAXASC_TARGET
