// The derivative's linear solve: the twin of blocks.py, which has the equations.
#pragma once

#include "simd/maps.h"

namespace jaxasc::JAXASC_TARGET {

struct Blocks : BlocksOperand, BlocksResult {
  template <class Layout>
  static JAXASC_INLINE constexpr int columns(const Call& call) {
    return call.option(0) == 0 ? 8 : 12;
  }

  template <class Layout>
  static JAXASC_INLINE void run(const Call& call, const Layout& tile) {
    const System<Layout> system(tile);
    const bool stored = call.option(0) > 0, leaks = call.option(0) > 1;
    tile.load(system.compliance, kCompliance, -Layout::F::kInf);
    tile.load(system.weight, kShares, 0);
    tile.template load<std::int8_t>(system.active, kActive, 0);
    tile.load(system.dual, kDual, 0);
    tile.load(system.primal, kPrimal, 0);
    if (stored) system.reduce_store(leaks);
    system.solve();
    if (stored) system.expand_store(leaks, call.wants(kLevels));
    tile.store(kMoves, system.move(), !Layout::F::never());
    tile.store(kPrices, system.price(), !Layout::F::never());
  }

 private:
  template <class Layout>
  struct System {
    JAXASC_TYPES(Layout);
    using Col = Column<P>;
    static constexpr T kFreeEnd = 2, kRange = F::kSingle ? 0x1p40 : 0x1p320;

    Layout tile;
    Col compliance, weight, active, dual, primal, top, total, mean;

    JAXASC_INLINE explicit System(const Layout& layout)
        : tile(layout),
          compliance(tile.column(0)),
          weight(tile.column(1)),
          active(tile.column(2)),
          dual(tile.column(3)),
          primal(tile.column(4)),
          top(tile.column(5)),
          total(tile.column(6)),
          mean(tile.column(7)) {}

    // Each result takes the place of something that is no longer needed.
    JAXASC_INLINE Col move() const { return dual; }
    JAXASC_INLINE Col price() const { return mean; }
    JAXASC_INLINE Col shortfall() const { return primal; }
    // Only for a store.
    JAXASC_INLINE Col shift() const { return tile.column(8); }
    JAXASC_INLINE Col retention() const { return tile.column(9); }
    JAXASC_INLINE Col kept() const { return tile.column(10); }
    JAXASC_INLINE Col level() const { return tile.column(11); }

    JAXASC_INLINE Mask ends(int i) const { return active[i] != 0; }
    JAXASC_INLINE Mask pinned(int i) const { return ends(i) & (active[i] != kFreeEnd); }
    static JAXASC_INLINE Mask is_free(V value) { return (value > 0) & (value < F::kInf); }
    JAXASC_INLINE Restart<V> adding(int i, V value) const {
      return {ends(i) ? V{} : value, ends(i)};
    }
    JAXASC_INLINE Restart<V> spreading(int i, V value) const {
      return {ends(i) ? value : V{}, ends(i)};
    }

    // Calls use(i, the greatest value(k) in the block of i).
    template <class Value, class Use>
    JAXASC_INLINE void block_max(const Value& value, const Use& use) const {
      const V inf = F::all(F::kInf);
      tile.template sweep<kForwards>(
          -inf,
          [*this, value, inf](int i) {
            return Clamp<V>{ends(i) ? -inf : value(i), ends(i) ? -inf : inf};
          },
          [*this, value](int i, V before, const Clamp<V>& /*map*/) {
            top[i] = maximum(before, value(i));
          });
      tile.template sweep<kBackwards>(
          V{}, [*this](int i) { return spreading(i, top[i]); },
          [use](int i, V after, const Restart<V>& map) { use(i, map(after)); });
    }

    JAXASC_INLINE void prefetch(int part) const {
      if constexpr (Layout::kInOrder)
        tile.prefetch(part, 4, ~(1U << kActive), 1U << kMoves | 1U << kPrices);
    }

    JAXASC_PASS void solve() const {
      prefetch(0);
      block_max([*this](int i) { return active[i] == kFreeEnd ? F::all(F::kInf) : compliance[i]; },
                [*this](int i, V most) {
                  const V share = clip(weight[i], F::all(1 / kRange), F::all(kRange));
                  weight[i] = is_free(most) ? maximum(compliance[i], V{}) / most
                                            : (compliance[i] == most ? share : V{});
                  top[i] = most;
                });
      using Pair = Two<Restart<V>>;
      const auto weighted = [*this](int i, V value) {
        return weight[i] > 0 ? weight[i] * value : V{};
      };
      prefetch(1);
      tile.template sweep<kForwards>(
          Two<V>{},
          [*this, weighted](int i) {
            return Pair{adding(i, weight[i]), adding(i, weighted(i, dual[i]))};
          },
          [*this, weighted](int i, Two<V> before, const Pair& /*map*/) {
            total[i] = active[i] == kFreeEnd ? V{} : before.first + weight[i];
            mean[i] = before.second + weighted(i, dual[i]);
          });
      prefetch(2);
      tile.template sweep<kBackwards>(
          Two<V>{}, [*this](int i) { return Pair{spreading(i, total[i]), spreading(i, mean[i])}; },
          [*this](int i, Two<V> after, const Pair& map) {
            const Two<V> sums = map(after);
            const V inverse = sums.first > 0 ? 1 / sums.first : V{};
            mean[i] = sums.first > 0 ? sums.second * inverse : V{};
            weight[i] *= inverse;
            total[i] = inverse;
            move()[i] = is_free(compliance[i]) ? compliance[i] * (dual[i] - mean[i]) : V{};
            shortfall()[i] = -primal[i] - move()[i];
          });
      prefetch(3);
      tile.template sweep<kForwards>(
          V{}, [*this](int i) { return adding(i, shortfall()[i]); },
          [*this](int i, V before, const Restart<V>& /*map*/) { shortfall()[i] += before; });
      tile.template sweep<kBackwards>(
          V{}, [*this](int i) { return spreading(i, shortfall()[i]); },
          [*this, weighted](int i, V after, const Restart<V>& map) {
            move()[i] += weighted(i, map(after));
            price()[i] = (is_free(top[i]) ? map(after) * total[i] / top[i] : V{}) - mean[i];
          });
    }

    // Takes the levels' equations into the flows', and weights each period by what is kept of it.
    JAXASC_PASS void reduce_store(bool leaks) const {
      tile.load(shift(), kExtras, 0);
      if (leaks) tile.load(retention(), kExtras + 1, 1);
      tile.each([*this, leaks](int i) {
        retention()[i] = leaks ? retention()[i] : F::all(1);
        level()[i] = primal[i];
      });
      tile.look_ahead(retention());
      const auto onward = [*this](int i) { return ends(i) ? V{} : retention()[i + 1]; };
      tile.template sweep<kBackwards>(
          V{}, [*this, onward](int i) { return Step{onward(i), pinned(i) ? V{} : shift()[i]}; },
          [*this](int i, V after, const auto& map) {
            shift()[i] = map(after);
            dual[i] += shift()[i];
          });
      if (!leaks) return;
      tile.template sweep<kBackwards>(
          V{},
          [*this, onward](int i) {
            return ScaledClip<F, true>{onward(i), V{}, F::flag(ends(i)),
                                       ends(i) ? F::all(1) : F::all(kRange * kRange * kRange)};
          },
          [*this](int i, V after, const auto& map) { kept()[i] = map(after); });
      block_max([*this](int i) { return kept()[i]; },
                [*this](int i, V most) {
                  const V part = kept()[i] = maximum(kept()[i] / most, F::all(1 / kRange));
                  compliance[i] = compliance[i] > 0
                                      ? maximum(compliance[i] * part * part, F::all(F::kTiny))
                                      : compliance[i] / part;
                  weight[i] *= part;
                  dual[i] /= part;
                  primal[i] *= part;
                });
    }

    JAXASC_PASS void expand_store(bool leaks, bool with_levels) const {
      tile.each([*this, leaks](int i) {
        if (leaks) move()[i] /= kept()[i];
        price()[i] = (leaks ? price()[i] * kept()[i] : price()[i]) + shift()[i];
      });
      if (!with_levels) return;
      tile.template sweep<kForwards>(
          V{},
          [*this](int i) {
            return Step{pinned(i) ? V{} : retention()[i], pinned(i) ? V{} : move()[i] + level()[i]};
          },
          [*this](int i, V before, const auto& map) { level()[i] = map(before); });
      tile.store(kLevels, level(), !F::never());
    }

    // As Affine, but a scale of 0 restarts even from a state that is not finite.
    struct Step {
      V scale, add;
      JAXASC_INLINE V operator()(V state) const { return F::times(scale, state) + add; }
      JAXASC_INLINE Step then(const Step& later) const {
        return {F::times(later.scale, scale), later(add)};
      }
    };
  };
};

}  // namespace jaxasc::JAXASC_TARGET
