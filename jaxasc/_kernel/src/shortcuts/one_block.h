// A shortcut for rows with nothing due before their end. Such a row has one price, the root of one
// rising sum, so a round is that sum and secant steps can stand in for most rounds.
#pragma once

#include "bisection/search.h"

namespace jaxasc::JAXASC_TARGET {

template <class Layout, class Gain>
JAXASC_PASS auto last_level(const Layout& tile, const Gain& gain_at, typename Layout::F::I key) {
  JAXASC_TYPES(Layout);
  const Gain gain = gain_at;
  return tile.reduce(V{}, Total{}, [=](int i) { return gain(i, key); });
}

// Narrows brackets of 2^bits units to one. Within a binade, keys are evenly spaced prices.
template <class F, class Level>
JAXASC_INLINE auto by_secants(typename F::I low, typename F::Int unit, int bits, int halvings,
                              const Level& level_at) {
  using V = typename F::V;
  using T = typename F::T;
  const auto key_at = [&](V units) {
    return low + (F::bits(units + T(F::kOne)) - F::bits(F::all(T(F::kOne)))) * unit;
  };
  V below{}, above = F::all(T(typename F::Int{1} << bits)), widest = above * (1 << kSpareSecants);
  Two<V> last{}, before{};  // trials, and their levels
  JAXASC_LOOP for (int count = 0; F::any(above - below > 1); ++count) {
    widest /= 2;
    const V secant =
        last.first - last.second * (last.first - before.first) / (last.second - before.second);
    const auto trusted = (secant >= below) & (secant <= above);
    const V aim =
        F::round(count < halvings ? (below + above) / 2 : (trusted ? secant : (below + above) / 2));
    const V trial =
        minimum(clip(aim, maximum(below + 1, above - widest), below + widest), above - 1);
    before = last;
    last = {trial, level_at(key_at(trial))};
    const auto open = above - below > 1;
    below = (open & (last.second < 0)) ? trial : below;
    above = (open & !(last.second < 0)) ? trial : above;
  }
  return key_at(below);
}

// Settles the sign and the exponent. Most prices are within a factor of 256 of 2 or -2. One sum can
// show that, in place of the rounds for the exponent's high bits.
template <class F, class Level>
JAXASC_INLINE auto by_halving(typename F::I low, int done, int stop, const Level& level_at) {
  using Int = typename F::Int;
  constexpr int kOpenBits = 3;
  constexpr Int kSecond = Int{1} << (F::kBits - 2), kLast = F::kOne << kOpenBits;
  bool is_near_two = false;
  JAXASC_LOOP for (int count = done; count < stop; ++count) {
    if (count == 2) {
      const auto rose = (low & kSecond) != 0;
      const auto edge = rose ? low | kLast : low | (kSecond - kLast);
      is_near_two = !F::any(rose == (level_at(edge) < 0));
      if (is_near_two) low = rose ? low : edge;
    }
    if (is_near_two && count < F::kBits - F::kMantissa - kOpenBits) continue;
    const auto trial = low ^ bit_of_round<Int>(count, F::kBits);
    low = level_at(trial) < 0 ? trial : low;
  }
  return low;
}

// These rows take their shortcut beside any others, which so cannot change their last bits.
template <class Layout>
struct OneBlock {
  JAXASC_TYPES(Layout);
  Mask rows = F::never();
  I low{};

  JAXASC_PASS explicit OneBlock(const Work<Layout> w) {
    if (!Layout::kHasCheapSums || !w.one_sided) return;
    rows = 0 == w.tile.reduce(V{}, Most{}, [=](int i) {
      return F::flag(!((w.alpha[i] <= w.lower[i]) | w.tile.is_last(i)));
    });
  }

  // Finds the lower ends that the rounds from `done` up to `stop` would leave, and sets the unit.
  template <class Gain>
  JAXASC_INLINE void search(Work<Layout>& w, const Gain& gain, int done, int stop, bool stepped) {
    if constexpr (Layout::kHasCheapSums) {
      if (!w.one_sided || !P::any(rows)) return;
      int sums = 0;
      const auto level_at = [&](I key) {
        w.prefetch(sums++, kPrefetchSums);
        return last_level(w.tile, gain, key);
      };
      const int halved = stepped ? stop : maximum(done, w.even ? 0 : F::kBits - F::kMantissa);
      low = by_halving<F>(w.low_key(0), done, halved, level_at);
      w.unit = unit_of_round(w, stop - 1);
      low = by_secants<F>(low, w.unit, stop - halved, w.even ? kEvenHalvings : kHalvings, level_at);
    }
  }

  JAXASC_INLINE void keep(const Work<Layout>& w) const {
    if (!Layout::kHasCheapSums || !w.one_sided || !P::any(rows)) return;
    w.tile.each(
        [*this, keys = w.low_keys](int i) { keys[i] = rows ? F::from_bits(low) : keys[i]; });
  }
};

}  // namespace jaxasc::JAXASC_TARGET
