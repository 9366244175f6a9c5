// Bisect all prices at once: the twin of search.py, whose rounds can be run in parts.
//
// A round moves every lower end up to its trial key or leaves it, given the gain in level at that
// key. It can be short, so it copies its arguments itself, which loads only what it uses.
#pragma once

#include "bisection/bracket.h"

namespace jaxasc::JAXASC_TARGET {

// The bit that a round tries, of a key with so many bits. The first is the sign.
template <class Int>
JAXASC_INLINE Int bit_of_round(int count, int bits) {
  return count == 0 ? -2 * (Int{1} << (bits - 2)) : Int{1} << (bits - 1 - count);
}

template <class Layout>
JAXASC_INLINE auto unit_of_round(const Work<Layout>& w, int count) {
  JAXASC_TYPES(Layout);
  return bit_of_round<Int>(count, w.even ? w.kEvenBits : F::kBits);
}

template <bool kLeaks, class Layout, class Gain>
JAXASC_PASS void two_sided_round(const Work<Layout>& work, const Gain& gain_at) {
  JAXASC_TYPES(Layout);
  const Work<Layout> w = work;
  const Gain gain = gain_at;
  const Column<P> level = w.spare[0];
  const Int bit = w.unit;
  const I below_zero = F::keys(w.below_zero());
  w.tile.look_ahead(w.low_keys, F::from_bits(below_zero));
  const auto add_up = [=](int i) {
    const I low = w.low_key(i);
    const auto bounds = pinned(w.search_floors[i], w.search_ceilings[i], low, w.low_key(i + 1));
    return w.template clipped_step<kLeaks>(i, bounds, gain(i, low ^ bit));
  };
  w.tile.template sweep<kForwards>(V{}, add_up, [=](int i, V before, const auto& map) {
    level[i] = map.carried(before) + map.add;
  });
  const auto follow = [=](int i) {
    const auto verdict = [&](V bound) {
      return w.low_key(i) ^ (level[i] < bound ? F::keys(bit) : I{});
    };
    const Clamp<I> map{verdict(w.search_floors[i]), verdict(w.search_ceilings[i])};
    if (!kLeaks || !w.restarts) return map;
    const Mask is_final = w.retention[i + 1] == 0;
    return Clamp<I>{is_final ? map(below_zero) : map.low, is_final ? map(below_zero) : map.high};
  };
  w.tile.template sweep<kBackwards>(below_zero, follow, [=](int i, I after, const Clamp<I>& map) {
    w.low_keys[i] = F::from_bits(map(after));
  });
}

// The same where prices can only fall. It needs no bounds, and stores no levels.
template <class Layout, class Gain>
JAXASC_PASS void one_sided_round(const Work<Layout>& work, const Gain& gain_at) {
  JAXASC_TYPES(Layout);
  const Work<Layout> w = work;
  const Gain gain = gain_at;
  const Int bit = w.unit;
  w.tile.look_ahead(w.low_keys);
  const auto add_up = [=](int i) {
    const Mask goes_on = w.low_key(i) == w.low_key(i + 1);
    return Floor<V>{goes_on ? gain(i, w.low_key(i) ^ bit) : F::all(-F::kInf), V{}};
  };
  w.tile.template sweep<kForwards>(V{}, add_up, [=](int i, V before, const Floor<V>& /*map*/) {
    const I low = w.low_key(i), trial = low ^ bit;
    w.low_keys[i] = F::from_bits(before + gain(i, trial) < 0 ? trial : low);
  });
  w.tile.template sweep<kBackwards>(
      F::keys(F::kSignBit), [=](int i) { return Raise<I>{w.low_key(i)}; },
      [=](int i, I after, const Raise<I>& map) { w.low_keys[i] = F::from_bits(map(after)); });
}

// The rounds from `done` up to `stop`, with no leak. Each begins with prepare().
template <class Layout, class Gain, class Prepare>
JAXASC_INLINE void run_rounds(Work<Layout>& w, int done, int stop, const Gain& gain,
                              const Prepare& prepare) {
  JAXASC_LOOP for (int count = done; count < stop; ++count) {
    w.unit = unit_of_round(w, count);
    w.prefetch(count, kPrefetchRounds);
    prepare();
    w.one_sided ? one_sided_round(w, gain) : two_sided_round<false>(w, gain);
  }
}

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
