// One round of the search: the twin of the rounds in search.py.
//
// Each moves every lower end up to its trial key or leaves it, given the gain in level at that key.
// A round can be short, so it copies its arguments itself, which loads only what it uses.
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
    if (!kLeaks || !w.severs) return map;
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

}  // namespace jaxasc::JAXASC_TARGET
