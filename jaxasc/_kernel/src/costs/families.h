// The built-in families: the twins of the classes in _objectives/, for one pack of variables.
//
// A family's fields are its parameters, in Python's order, and then `cached`, which holds
// `to_cache()`. `checks` are Python's `_checks`, and faults are as in _status.py.
#pragma once

#include "simd/maps.h"

namespace jaxasc::JAXASC_TARGET {

constexpr int kMaxVariables = 1 << 24;
constexpr int kNoFault = 127 * kMaxVariables;

enum class Fault : std::int32_t {
#define FAULT(name, code, message) name = ((code) - 128) * kMaxVariables,
#include "faults.inc"
#undef FAULT
};

// The least fault of variable i. `checks` calls check(whether a condition is met, the fault if
// not).
template <class Layout, class Checks>
JAXASC_INLINE auto fault_at(const Layout& tile, int i, const Checks& checks) {
  JAXASC_TYPES(Layout);
  I least = F::keys(kNoFault);
  Mask passed = !F::never();
  checks([&](Mask met, Fault /*fault*/) { passed &= met; });
  if (__builtin_expect(P::any_here(!passed), 0)) {
    const I index = maximum(tile.index(i), I{});
    checks(
        [&](Mask met, Fault fault) { least = met ? least : minimum(least, index + int(fault)); });
  }
  return least;
}

// What a family has unless it says otherwise.
template <class P>
struct Family {
  using F = Floats<P>;
  using V = typename P::V;
  using Mask = typename P::Mask;
  static constexpr bool kCheap = false;    // the inverse is a few operations
  static constexpr bool kAffine = false;   // it is affine in the price
  static constexpr bool kStepped = false;  // ties are to be expected
  static constexpr int kMask = 0;          // the sign of an infinite first parameter that masks

  JAXASC_INLINE V to_cache() const { return V{}; }
  JAXASC_INLINE V slope_scale(V /*x*/) const { return V{}; }
  JAXASC_INLINE V slope_factor() const { return V{}; }
  JAXASC_INLINE V domain() const { return F::all(-F::kInf); }
  JAXASC_INLINE Mask strictly_convex() const { return F::never(); }

  static JAXASC_INLINE V weighted(V weight, V value) { return weight == 0 ? V{} : weight * value; }
  static JAXASC_INLINE V step_at(V slope, V price) {
    return price < slope ? F::all(-F::kInf) : F::all(F::kInf);
  }
};

#define JAXASC_FAMILY(count) \
  using F = Floats<P>;       \
  using V = typename P::V;   \
  using Base = Family<P>;    \
  static constexpr int kParameters = (count), kOperands = (count) > 0 ? (count) : 3

template <class P>
struct Quadratic : Family<P> {
  JAXASC_FAMILY(2);
  static constexpr bool kCheap = true, kAffine = true;
  static constexpr int kMask = -1;
  V center, weight, cached;

  JAXASC_INLINE V to_cache() const { return 1 / F::abs(weight); }
  JAXASC_INLINE V slope(V x) const { return weight * (x - center); }
  JAXASC_INLINE V curvature(V /*x*/) const { return weight; }
  JAXASC_INLINE V inverse_slope(V price) const { return center + price * cached; }
  JAXASC_INLINE auto strictly_convex() const { return weight > 0; }
  template <class Check>
  JAXASC_INLINE void checks(const Check& check) const {
    check(F::is_finite(center), Fault::QUADRATIC_CENTER_NOT_FINITE);
    check(F::is_finite(weight), Fault::QUADRATIC_WEIGHT_NOT_FINITE);
    check(weight >= 0, Fault::QUADRATIC_WEIGHT_NEGATIVE);
  }
};

template <class P>
struct Power : Family<P> {
  JAXASC_FAMILY(2);
  V exponent, weight, cached;

  // For the usual exponent of 3 / 2, where the powers are a root and a square, it is above 0.
  JAXASC_INLINE V to_cache() const {
    const V inverse = 1 / (weight * exponent);
    return ((exponent == typename P::T(1.5)) & (inverse < F::kInf)) ? inverse : V{};
  }
  JAXASC_INLINE V slope(V x) const {
    const V root = P::sqrt(F::abs(x)), factor = weight * exponent;
    if (!P::any_here(cached <= 0)) return x < 0 ? -factor * root : factor * root;
    const V power = Base::weighted(factor, cached > 0 ? root : F::pow(F::abs(x), exponent - 1));
    return ((x < 0) & (exponent != 1)) ? -power : power;
  }
  JAXASC_INLINE V curvature(V x) const {
    return Base::weighted(weight * exponent * (exponent - 1), F::pow(F::abs(x), exponent - 2));
  }
  JAXASC_INLINE V inverse_slope(V price) const {
    const V root = price * cached, square = root * F::abs(root);
    if (!P::any_here(cached <= 0)) return square;
    const V factor = weight * exponent, ratio = price / factor;
    const V size = F::exp(F::log(F::abs(ratio)) / (exponent - 1));
    const V x = cached > 0 ? square : (ratio > 0 ? size : (exponent > 1 ? -size : F::all(F::kInf)));
    return ((exponent == 1) | (factor == 0)) ? Base::step_at(factor, price) : x;
  }
  JAXASC_INLINE V slope_factor() const { return F::abs(weight * exponent); }
  JAXASC_INLINE V convexity() const {
    const V sign =
        F::flag((exponent > 1) | (exponent < 0)) - F::flag((exponent < 1) & (exponent > 0));
    return sign * weight;
  }
  JAXASC_INLINE auto strictly_convex() const { return convexity() > 0; }
  JAXASC_INLINE V domain() const {
    const auto even = (exponent > 0) & (2 * F::round(exponent / 2) == exponent);
    return (even | (exponent == 1)) ? F::all(-F::kInf) : V{};
  }
  template <class Check>
  JAXASC_INLINE void checks(const Check& check) const {
    check(F::is_finite(exponent), Fault::POWER_EXPONENT_NOT_FINITE);
    check(F::is_finite(weight), Fault::POWER_WEIGHT_NOT_FINITE);
    check(convexity() >= 0, Fault::POWER_NOT_CONVEX);
  }
};

template <class P>
struct Log : Family<P> {
  JAXASC_FAMILY(2);
  static constexpr bool kCheap = true;
  static constexpr int kMask = 1;
  V offset, weight, cached;

  JAXASC_INLINE V slope(V x) const { return weight == 0 ? V{} : -weight / F::abs(offset + x); }
  JAXASC_INLINE V curvature(V x) const {
    return Base::weighted(weight, -slope(x) / (weight * (offset + x)));
  }
  JAXASC_INLINE V inverse_slope(V price) const {
    return price < 0 ? -weight / price - offset : F::all(F::kInf);
  }
  JAXASC_INLINE auto strictly_convex() const { return weight > 0; }
  JAXASC_INLINE V domain() const { return -offset; }
  template <class Check>
  JAXASC_INLINE void checks(const Check& check) const {
    check(F::is_finite(offset), Fault::LOG_OFFSET_NOT_FINITE);
    check(F::is_finite(weight), Fault::LOG_WEIGHT_NOT_FINITE);
    check(weight >= 0, Fault::LOG_WEIGHT_NEGATIVE);
  }
};

template <class P>
struct Entropy : Family<P> {
  JAXASC_FAMILY(2);
  static constexpr int kMask = -1;
  V score, temperature, cached;

  JAXASC_INLINE V to_cache() const { return 1 / F::abs(temperature); }
  JAXASC_INLINE V slope(V x) const { return Base::weighted(temperature, F::log(x) + 1) - score; }
  JAXASC_INLINE V curvature(V x) const { return Base::weighted(temperature, 1 / x); }
  JAXASC_INLINE V inverse_slope(V price) const { return F::exp((price + score) * cached - 1); }
  JAXASC_INLINE V slope_scale(V /*x*/) const { return F::abs(score); }
  JAXASC_INLINE auto strictly_convex() const { return temperature > 0; }
  JAXASC_INLINE V domain() const { return V{}; }
  template <class Check>
  JAXASC_INLINE void checks(const Check& check) const {
    check(F::is_finite(score), Fault::ENTROPY_SCORE_NOT_FINITE);
    check(F::is_finite(temperature), Fault::ENTROPY_TEMPERATURE_NOT_FINITE);
    check(temperature >= 0, Fault::ENTROPY_TEMPERATURE_NEGATIVE);
  }
};

template <class P>
struct Reciprocal : Family<P> {
  JAXASC_FAMILY(3);
  V weight, offset, exponent, cached;

  JAXASC_INLINE V to_cache() const { return 1 / (exponent + 1); }
  JAXASC_INLINE V slope(V x) const {
    return -Base::weighted(weight * exponent, F::pow(F::abs(offset + x), -exponent - 1));
  }
  JAXASC_INLINE V curvature(V x) const {
    return Base::weighted(weight * exponent * (exponent + 1),
                          F::pow(F::abs(offset + x), -exponent - 2));
  }
  JAXASC_INLINE V inverse_slope(V price) const {
    const V room = F::exp(F::log(-weight * exponent / price) * cached);
    return price < 0 ? room - offset : F::all(F::kInf);
  }
  JAXASC_INLINE V slope_factor() const { return F::abs(weight * exponent); }
  JAXASC_INLINE typename P::Mask strictly_convex() const { return (weight > 0) & (exponent > 0); }
  JAXASC_INLINE V domain() const { return -offset; }
  template <class Check>
  JAXASC_INLINE void checks(const Check& check) const {
    check(F::is_finite(weight), Fault::RECIPROCAL_WEIGHT_NOT_FINITE);
    check(F::is_finite(offset), Fault::RECIPROCAL_OFFSET_NOT_FINITE);
    check(F::is_finite(exponent), Fault::RECIPROCAL_EXPONENT_NOT_FINITE);
    check(weight >= 0, Fault::RECIPROCAL_WEIGHT_NEGATIVE);
    check(exponent >= 0, Fault::RECIPROCAL_EXPONENT_NEGATIVE);
  }
};

template <class P>
struct Exponential : Family<P> {
  JAXASC_FAMILY(2);
  V weight, rate, cached;

  JAXASC_INLINE V to_cache() const { return 1 / rate; }
  JAXASC_INLINE V slope(V x) const { return Base::weighted(weight, rate * F::exp(rate * x)); }
  JAXASC_INLINE V curvature(V x) const { return rate * slope(x); }
  JAXASC_INLINE V inverse_slope(V price) const {
    const V factor = weight * rate;
    return factor == 0 ? Base::step_at(V{}, price) : F::log(maximum(V{}, price / factor)) * cached;
  }
  JAXASC_INLINE V slope_factor() const { return F::abs(weight * rate); }
  JAXASC_INLINE typename P::Mask strictly_convex() const { return (weight > 0) & (rate != 0); }
  template <class Check>
  JAXASC_INLINE void checks(const Check& check) const {
    check(F::is_finite(weight), Fault::EXPONENTIAL_WEIGHT_NOT_FINITE);
    check(F::is_finite(rate), Fault::EXPONENTIAL_RATE_NOT_FINITE);
    check(weight >= 0, Fault::EXPONENTIAL_WEIGHT_NEGATIVE);
  }
};

template <class P>
struct Tsallis : Family<P> {
  JAXASC_FAMILY(2);
  static constexpr int kMask = -1;
  V score, q, cached;

  JAXASC_INLINE V to_cache() const { return 1 / q; }
  // At the usual q, the powers are a root and a square.
  JAXASC_INLINE auto usual() const { return q == typename P::T(0.5); }
  JAXASC_INLINE V slope(V x) const {
    const V by_root = 2 * (P::sqrt(x) - 1) - score;
    if (!P::any_here(!usual())) return by_root;
    const V log = F::log(x);
    V power = F::expm1(q * log);
    if (P::any_here(q > 1)) power = q > 1 ? F::exp(q * log) : power;
    return usual() ? by_root : (q != 0 ? power * cached : log) - score;
  }
  JAXASC_INLINE V curvature(V x) const { return F::pow(x, q - 1); }
  JAXASC_INLINE V inverse_slope(V price) const {
    const V t = price + score, u = maximum(F::all(-1), q * t), square = (1 + u) * (1 + u);
    if (!P::any_here(!usual())) return square;
    V log = F::log1p(u);
    if (P::any_here(q > 1)) log = q > 1 ? F::log(maximum(V{}, u)) : log;
    return usual() ? square : F::exp(q != 0 ? log * cached : t);
  }
  JAXASC_INLINE V slope_scale(V /*x*/) const { return F::abs(score) + F::flag(q <= 1); }
  JAXASC_INLINE typename P::Mask strictly_convex() const { return !F::never(); }
  JAXASC_INLINE V domain() const { return V{}; }
  template <class Check>
  JAXASC_INLINE void checks(const Check& check) const {
    check(F::is_finite(score) & F::is_finite(q) & (q > -1), Fault::MODEL_NOT_VALID);
  }
};

template <class P>
struct Linear : Family<P> {
  JAXASC_FAMILY(1);
  static constexpr bool kCheap = true, kStepped = true;
  static constexpr int kMask = 1;
  V cost, cached;

  JAXASC_INLINE V slope(V /*x*/) const { return cost; }
  JAXASC_INLINE V curvature(V /*x*/) const { return V{}; }
  JAXASC_INLINE V inverse_slope(V price) const { return Base::step_at(cost, price); }
  template <class Check>
  JAXASC_INLINE void checks(const Check& check) const {
    check(F::is_finite(cost), Fault::LINEAR_COST_NOT_FINITE);
  }
};

// A cost near the point `at`, less its slope there. See Local in compiled.py.
template <class P>
struct Local : Family<P> {
  JAXASC_FAMILY(3);
  static constexpr bool kCheap = true;
  static constexpr typename P::T kLeast = 1.0 / 256, kMost = 256;
  V at, curving, skew, cached;

  JAXASC_INLINE V to_cache() const { return 1 / F::abs(curving); }
  JAXASC_INLINE V slope(V x) const { return curving * (x - at) / limited(1 + skew * (x - at)); }
  JAXASC_INLINE V curvature(V /*x*/) const { return curving; }
  JAXASC_INLINE V inverse_slope(V price) const {
    return at + price * cached / limited(1 - skew * (price * cached));
  }
  JAXASC_INLINE auto strictly_convex() const { return curving > 0; }
  template <class Check>
  JAXASC_INLINE void checks(const Check& check) const {
    check(F::is_finite(at) & F::is_finite(skew), Fault::MODEL_NOT_VALID);
    check(F::is_finite(curving) & (curving >= 0), Fault::MODEL_NOT_VALID);
  }
  static JAXASC_INLINE V limited(V factor) { return clip(factor, F::all(kLeast), F::all(kMost)); }
};

// Its three operands are lists, which stay in scratch, `spacing` apart.
template <class P>
struct Piecewise : Family<P> {
  JAXASC_FAMILY(0);
  static constexpr bool kStepped = true;
  const V* pieces;
  std::ptrdiff_t spacing;
  int knots;
  V curving, cached;

  JAXASC_INLINE V knot(int j) const { return pieces[j * spacing]; }
  JAXASC_INLINE V slope_of(int j) const { return pieces[(knots + j) * spacing]; }
  JAXASC_INLINE V to_cache() const { return 1 / F::abs(curving); }
  JAXASC_INLINE V slope(V x) const {
    V found = slope_of(0);
    JAXASC_UNROLLED for (int j = 0; j < knots; ++j) found = x >= knot(j) ? slope_of(j + 1) : found;
    return found + curving * x;
  }
  JAXASC_INLINE V curvature(V /*x*/) const { return curving; }
  JAXASC_INLINE V inverse_slope(V price) const {
    V x = minimum((price - slope_of(knots)) * cached, F::all(F::kInf));
    JAXASC_UNROLLED for (int j = 0; j < knots; ++j) x =
        maximum(x, minimum((price - slope_of(j)) * cached, knot(j)));
    return x;
  }
  JAXASC_INLINE V slope_scale(V x) const { return F::abs(curving * x); }
  template <class Check>
  JAXASC_INLINE void checks(const Check& check) const {
    typename P::Mask good_knots = !F::never(), good_slopes = F::is_finite(slope_of(0));
    JAXASC_UNROLLED for (int j = 0; j < knots; ++j) {
      good_knots &= knot(j) >= knot(j > 0 ? j - 1 : 0);
      good_slopes &= F::is_finite(slope_of(j + 1)) & (slope_of(j + 1) >= slope_of(j));
    }
    check(good_knots, Fault::PIECEWISE_KNOTS_DISORDERED);
    check(good_slopes, Fault::PIECEWISE_SLOPES_DISORDERED);
    check(F::is_finite(curving), Fault::PIECEWISE_CURVATURE_NOT_FINITE);
    check(curving >= 0, Fault::PIECEWISE_CURVATURE_NEGATIVE);
  }
};

// The chords of a quadratic between whole numbers.
template <class P>
struct WholeQuadratic : Family<P> {
  JAXASC_FAMILY(2);
  static constexpr bool kCheap = true, kStepped = true;
  static constexpr typename P::T kHalf = 0.5;
  V center, weight, cached;

  JAXASC_INLINE V to_cache() const { return 1 / F::abs(weight); }
  JAXASC_INLINE V slope(V x) const { return weight * (F::floor(x) + kHalf - center); }
  JAXASC_INLINE V curvature(V /*x*/) const { return V{}; }
  JAXASC_INLINE V inverse_slope(V price) const {
    return F::floor(center + kHalf + F::unfused(price * cached));
  }
  JAXASC_INLINE V slope_scale(V x) const { return weight * (F::abs(x) + F::abs(center)); }
  template <class Check>
  JAXASC_INLINE void checks(const Check& check) const {
    check(F::is_finite(center) & F::is_finite(weight), Fault::MODEL_NOT_VALID);
  }
};

#undef JAXASC_FAMILY

}  // namespace jaxasc::JAXASC_TARGET
