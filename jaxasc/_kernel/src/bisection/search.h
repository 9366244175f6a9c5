// Bisect all prices at once: the twin of search.py, whose rounds can be run in parts.
#pragma once

#include "bisection/discount.h"
#include "bisection/rounds.h"

namespace jaxasc::JAXASC_TARGET {

// Leaves each variable's gain in `x`. Under a leak, the trial prices are there already.
template <class Layout, class At>
JAXASC_PASS void respond_to_trials(const Work<Layout>& work, const At at) {
  const Work<Layout> w = work;
  w.tile.each([=](int i) {
    const auto price = w.leaks ? w.x[i] : w.template price_at<false>(i, w.low_key(i) ^ w.unit);
    w.x[i] = w.respond(at, i, price) - w.alpha[i];
  });
}

template <bool kExponents, class Layout>
JAXASC_PASS void discount_trials(const Work<Layout>& work) {
  JAXASC_TYPES(Layout);
  const Work<Layout> w = work;
  w.tile.each([=](int i) {
    const I trial = w.low_key(i) ^ w.unit;
    const I key = kExponents ? binade(w, i, trial) * F::kOne : own_key_at(w, i, trial);
    w.x[i] = F::from_key(clip(key, F::keys(F::kBottom), F::keys(F::kTop))) * w.mantissas[i];
  });
}

// H at a bracket's upper end, raised as if it were alone in its block: see share_room.
template <class Layout, class Value, class Key>
JAXASC_INLINE auto up_to_bound(const Work<Layout>& w, int i, Value x, Key low) {
  JAXASC_TYPES(Layout);
  const V upper = w.upper[i];
  const Mask reaches = x >= upper - kAbsorbedUlps * F::kEpsilon * F::abs(upper);
  return V((reaches & (x > w.lower[i]) & (low != w.below_zero())) ? upper : x);
}

// Finds H at both ends of each bracket.
template <class Layout, class At>
JAXASC_PASS void respond_at_ends(const Work<Layout> w, const At at) {
  JAXASC_TYPES(Layout);
  w.tile.each([=](int i) {
    // Keys beyond the infinities stand for those. Such a bracket stays aligned to the unit.
    const I key = w.leaks ? own_key_at(w, i, w.low_key(i)) : w.low_key(i);
    const I low = clip(key, F::keys(w.bottom() + 1 - w.unit), F::keys(w.top() - w.unit));
    w.own_keys[i] = F::from_bits(low);
    w.x_low[i] = w.respond(at, i, w.price_at(i, maximum(low, F::keys(w.bottom()))));
    const V x = w.x[i] = w.respond(at, i, w.price_at(i, low + w.unit));
    w.x_high[i] = At::Type::kStepped ? x : up_to_bound(w, i, x, low);
  });
  w.tile.look_ahead(w.low_keys, F::from_bits(F::keys(w.below_zero())));
}

template <class Layout>
JAXASC_INLINE void set_low_keys(const Work<Layout>& w, typename Layout::F::I key) {
  w.tile.each([key, keys = w.low_keys](int i) { keys[i] = Layout::F::from_bits(key); });
}

template <class Layout>
JAXASC_INLINE void search_with_a_leak(Work<Layout>& w, int done, int rounds) {
  JAXASC_TYPES(Layout);
  const int exponent_bits = done == 0 ? find_discounts(w) : 0;
  if (done == 0) set_low_keys(w, F::keys(bit_of_round<Int>(0, exponent_bits)));
  const int first = maximum(done, F::kBits - F::kMantissa);
  JAXASC_LOOP for (int count = first - exponent_bits; count < rounds; ++count) {
    if (count < first) {
      w.unit = bit_of_round<Int>(count - first + exponent_bits, exponent_bits);
      discount_trials<true>(w);
    } else {
      w.unit = bit_of_round<Int>(count, F::kBits);
      discount_trials<false>(w);
    }
    w.term.visit([&](auto at) { respond_to_trials(w, at); });
    two_sided_round<true>(w, [gains = w.x](int i, I /*key*/) { return gains[i]; });
    if (count == first - 1) {
      pin_exponents(w);
      set_low_keys(w, F::keys(-F::kOne));
    }
  }
}

template <class Layout>
JAXASC_INLINE void search_with_no_leak(Work<Layout>& w, int done, int stop) {
  const auto stored_gain = [gains = w.x](int i, typename Layout::F::I /*key*/) { return gains[i]; };
  run_rounds(w, done, stop, stored_gain,
             [&] { w.term.visit([&](auto at) { respond_to_trials(w, at); }); });
}

}  // namespace jaxasc::JAXASC_TARGET
