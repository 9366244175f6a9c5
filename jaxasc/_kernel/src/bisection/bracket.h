// The brackets on the prices, and the columns that the steps work in: the twin of bracket.py.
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
  // bounds are those that the search of the exponents has pinned. See discount.h.
  Col own_keys, offsets, mantissas, search_floors, search_ceilings;
  Int unit = 0;
  bool even = false, severs = false;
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
        prices(this->leaks || call.wants(kActive) ? tile.template cold_column<3>(1)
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

}  // namespace jaxasc::JAXASC_TARGET
