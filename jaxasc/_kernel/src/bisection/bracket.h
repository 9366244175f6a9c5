// The brackets on the prices, also under a leak, and the columns that the steps work in: the twin
// of bracket.py.
#pragma once

#include "bisection/problem.h"

namespace jaxasc::JAXASC_TARGET {

// The bounds on a level, narrowed to one value where complementary slackness pins it.
template <class V>
struct LevelBounds {
  V low, high;
  JAXASC_INLINE auto ends() const { return low >= high; }
};

// A level is on its floor if the price falls next, and on its ceiling if it rises.
template <class V, class A>
JAXASC_INLINE LevelBounds<V> pinned(V floor, V ceiling, A price, A after) {
  return {price < after ? ceiling : floor, price > after ? floor : ceiling};
}

// The level after a variable, where the sum restarts at the end of each block.
template <class V>
struct BlockStep : Restart<V> {
  V add;
  JAXASC_INLINE BlockStep(const LevelBounds<V>& bounds, V gain)
      : Restart<V>{bounds.ends() ? bounds.low : gain, bounds.ends()}, add(gain) {}
  BlockStep() = default;
  JAXASC_INLINE V carried(V state) const { return state; }
  JAXASC_INLINE BlockStep then(const BlockStep& later) const {
    BlockStep both = *this;
    static_cast<Restart<V>&>(both) = Restart<V>::then(later);
    return both;
  }
};

// After some rounds, each price lies in a bracket of `unit` keys from its lower end. Keys are as in
// floats.py, and the search is exact once the unit is 1. On an even grid they instead count steps
// of `spacing` from a price of 0.
template <class Layout>
struct Work : Problem<Layout> {
  JAXASC_TYPES(Layout);
  using Base = Problem<Layout>;
  using Col = Column<P>;
  static constexpr int kShared = 10, kForALeak = 5;
  // On a finer grid, a bracket would be narrower than the rounding of H.
  static constexpr int kEvenBits = F::kSingle ? 25 : F::kMantissa;
  static constexpr Int kEvenTop = Int{1} << (kEvenBits - 1);

  Col low_keys, prices, x_low, x_high, x;
  Col level, ties;  // `ties` are the levels that between_ties in recovery.py finds
  Col spare[3];     // no step expects to find anything in these
  // Under a leak, the low keys only order the blocks, and each period has a key of its own. The
  // bounds are those that the search of the exponents has pinned.
  Col own_keys, offsets, mantissas, search_floors, search_ceilings;
  Int unit = 0;
  bool even = false, restarts = false;
  V spacing{};

  static JAXASC_INLINE constexpr int own_columns(const Call& call) {
    return kShared + (kForALeak * call.option(Base::kLeaks));
  }
  static JAXASC_INLINE constexpr int columns(const Call& call) {
    return own_columns(call) + Base::columns(call);
  }

  JAXASC_INLINE Work(const Call& call, const Layout& tile)
      : Base(call, tile, {own_columns(call)}),
        low_keys(tile.column(0)),
        prices(this->leaks || call.wants(FindResult::kActive) ? tile.template cold_column<3>(1)
                                                              : tile.column(1)),
        x_low(tile.column(2)),
        x_high(tile.column(3)),
        x(tile.column(4)),
        level(tile.template cold_column<4>(5)),
        ties(tile.template cold_column<5>(6)),
        spare{tile.column(7), this->leaks ? tile.template cold_column<9>(8) : tile.column(8),
              this->leaks ? tile.template cold_column<10>(9) : tile.column(9)},
        own_keys(this->leaks ? tile.template cold_column<6>(kShared) : low_keys),
        offsets(this->leaks ? tile.template cold_column<8>(kShared + 1) : low_keys),
        mantissas(this->leaks ? tile.column(kShared + 2) : low_keys),
        search_floors(this->leaks ? tile.column(kShared + 3) : this->floors),
        search_ceilings(this->leaks ? tile.column(kShared + 4) : this->ceilings) {}

  JAXASC_INLINE void forget_derived_values() const {
#ifdef __CUDACC_RTC__
    Base::forget_derived_values();
    this->tile.obscure(low_keys);
    if (this->leaks) this->tile.obscure(search_floors);
#endif
  }

  JAXASC_INLINE I low_key(int i) const { return F::bits(low_keys[i]); }
  JAXASC_INLINE I own_key(int i) const { return F::bits(own_keys[i]); }
  JAXASC_INLINE Int bottom() const { return even ? -kEvenTop : F::kBottom; }
  JAXASC_INLINE Int top() const { return even ? kEvenTop : F::kTop; }
  // The lower end of the bracket whose upper end is a price of 0.
  JAXASC_INLINE Int below_zero() const { return unit < 0 ? unit : -unit; }
  template <bool kMayLeak = true>
  JAXASC_INLINE V price_at(int i, I key) const {
    if (kMayLeak && this->leaks) return F::unfused(F::from_key(key) * mantissas[i]);
    return even ? F::from_count(key) * spacing : F::from_key(key);
  }
  template <bool kMayLeak = true>
  JAXASC_INLINE V high_price(int i) const {
    return price_at<kMayLeak>(i, own_key(i) + unit);
  }
  JAXASC_INLINE Mask at_zero(int i) const { return own_key(i) == below_zero(); }
  JAXASC_INLINE Mask at_minus_infinity(int i) const { return own_key(i) <= bottom(); }
  JAXASC_INLINE Mask at_plus_infinity(int i) const { return own_key(i) >= top() - unit; }

  template <bool kMayLeak = true>
  JAXASC_INLINE LevelBounds<V> bounds(int i) const {
    if (kMayLeak && this->leaks) {
      const I after = this->is_final(i) ? F::keys(below_zero()) : low_key(i + 1);
      return pinned(search_floors[i], search_ceilings[i], low_key(i), after);
    }
    return pinned(this->floor(i), this->ceiling(i), low_key(i), low_key(i + 1));
  }

  // The maps from one level to the next: clipped to its bounds, or restarted at a block's end.
  template <bool kLeaks>
  JAXASC_INLINE auto clipped_step(int i, LevelBounds<V> to, V gain) const {
    if constexpr (kLeaks) {
      return ScaledClip<F>{this->retention[i], gain, to.low, to.high};
    } else {
      return Clip<V>{gain, to.low, to.high};
    }
  }
  template <bool kLeaks>
  JAXASC_INLINE auto block_step(V kept, LevelBounds<V> to, V gain) const {
    if constexpr (kLeaks) {
      const V most = F::all(F::kLargest);
      return ScaledClip<F>{kept, gain, to.ends() ? to.low : -most, to.ends() ? to.low : most};
    } else {
      return BlockStep<V>(to, gain);
    }
  }
};

// state -> the fractional part of state + add. All are multiples of epsilon below 1, so it is
// exact.
template <class V>
struct Wrap {
  V add;
  JAXASC_INLINE V operator()(V state) const {
    return state + add < 1 ? state + add : state + add - 1;
  }
  JAXASC_INLINE Wrap then(const Wrap& later) const { return {later(add)}; }
};

// How many binades the keys of one sign span.
template <class F>
constexpr typename F::Int kBinades = F::kTop / F::kOne;

// Leaves each period's mantissa in its column and its power in `offsets`, and starts the search's
// bounds. Returns how many bits a block's signed exponent needs.
template <class Layout>
JAXASC_PASS int find_discounts(Work<Layout>& work) {
  JAXASC_TYPES(Layout);
  const Work<Layout> w = work;
  constexpr T kLog2 = 0.6931471805599453, kRootHalf = 0.7071067811865476, kRounder = 1.5;
  const V emptied = w.tile.reduce(V{}, Most{}, [=](int i) {
    const V kept = w.retention[i] >= F::kTiny ? w.retention[i] : F::all(1);
    const I exponent = (F::bits(kept) - F::bits(F::all(kRootHalf))) >> F::kMantissa;
    const V near_one = F::from_bits(F::bits(kept) - exponent * F::kOne);
    const V step = (kRounder - F::log(near_one) * (1 / kLog2)) - kRounder;
    w.mantissas[i] = step < 0 ? step + 1 : step;
    w.offsets[i] = F::from_bits(step < 0 ? -exponent - 1 : -exponent);
    w.search_floors[i] = maximum(w.floors[i], F::all(-F::kLargest));
    w.search_ceilings[i] = minimum(w.ceilings[i], F::all(F::kLargest));
    return F::flag(w.retention[i] == 0);
  });
  work.restarts = P::any(emptied > 0);
  w.tile.template sweep<kForwards>(
      V{}, [=](int i) { return Wrap<V>{w.mantissas[i]}; },
      [=](int i, V before, const Wrap<V>& map) {
        w.offsets[i] =
            F::from_bits(F::bits(w.offsets[i]) + (before + map.add < 1 ? I{} : F::keys(1)));
        w.mantissas[i] = F::exp(map(before) * kLog2);
      });
  w.tile.template sweep<kForwards>(
      I{}, [=](int i) { return Restart<I>{F::bits(w.offsets[i]), F::never()}; },
      [=](int i, I before, const Restart<I>& map) { w.offsets[i] = F::from_bits(map(before)); });
  const Two<I> range = w.tile.reduce(Two<I>{}, Both<Least, Most>{}, [=](int i) {
    return Two<I>{F::bits(w.offsets[i]), F::bits(w.offsets[i])};
  });
  w.tile.each([=](int i) { w.offsets[i] = F::from_bits(range.second - F::bits(w.offsets[i])); });
  int bits = F::kBits - F::kMantissa;
  while (bits < F::kBits &&
         P::any(range.second - range.first >= (Int{1} << (bits - 1)) - kBinades<F>)) {
    ++bits;
  }
  return bits;
}

// Which binade a period's price is in, given its block's signed exponent.
template <class Layout, class I>
JAXASC_INLINE I binade(const Work<Layout>& w, int i, I exponent) {
  using F = typename Layout::F;
  const I power = F::bits(w.offsets[i]), most = F::keys(kBinades<F>);
  // Mirroring the negative exponents lets one clip serve both signs.
  const I mirror = exponent < 0 ? F::keys(-1) : I{};
  return clip((exponent ^ mirror) - power, I{}, most + mirror) ^ mirror;
}

// Once the exponents of two neighbours differ, their order is final, so it is kept as a pinned
// level. The mantissas are then searched as the keys just below 0, and `offsets` leads from those
// to each period's own.
template <class Layout>
JAXASC_PASS void pin_exponents(const Work<Layout> w) {
  JAXASC_TYPES(Layout);
  w.tile.look_ahead(w.low_keys);
  w.tile.each([=](int i) {
    const LevelBounds<V> bounds = w.bounds(i);
    w.search_floors[i] = bounds.low;
    w.search_ceilings[i] = bounds.high;
    w.offsets[i] = F::from_bits(binade(w, i, w.low_key(i)) * F::kOne);
  });
}

// A period's own key, given the key of its block's mantissa.
template <class Layout, class I>
JAXASC_INLINE I own_key_at(const Work<Layout>& w, int i, I key) {
  return Layout::F::bits(w.offsets[i]) + (key + Layout::F::kOne);
}

}  // namespace jaxasc::JAXASC_TARGET
