// The interior point method for stores, one row to each lane: the twin of _storage/interior.py.
#pragma once

#include "interior/polish.h"

namespace jaxasc::JAXASC_TARGET {

template <class Layout>
class InteriorPoint : Store<Layout> {
  JAXASC_TYPES(Layout);
  using Base = Store<Layout>;
  using Base::sides;
  using Base::tile;
  using Wall = typename Side<Layout>::Wall;
  static constexpr int kAttempts = 6, kSteps = 40, kHalvings = 30;

 public:
  using Base::Base;

  // Gets near, and tries to finish. Rows that do not settle get nearer and try again.
  void run() {
    const V product = this->guess.size * this->guess.price;
    for (const auto& side : sides) side.centre(product);
    measure();
    Mask going = F::is_finite(product);
    T target = F::kSingle ? 1e-4 : 1e-7;
    for (int attempt = 0; attempt < kAttempts && P::any(going);
         ++attempt, target *= F::kSingle ? 1e-2 : 1e-3) {
      Mask far = going;
      for (int count = 0; count < kSteps && P::any(far); ++count) {
        step(far);
        measure();
        far &= (product_ / scales_.size / scales_.price > target) |
               (residual_ > maximum(target, 64 * F::kEpsilon));
      }
      going &= F::is_finite(scales_.price) & !try_to_finish(going);
    }
    tile.store(0, sides[0].best, !F::never());
    tile.store(1, sides[1].best, !F::never());
    tile.store(2, this->best_prices, !F::never());
  }

 private:
  [[nodiscard]] JAXASC_FN V miss(int k, int i) const {
    return this->price_of(k, this->prices, i).first - sides[k].slope[i];
  }

  template <class Visit>
  JAXASC_FN void each_variable(const Visit& visit) const {
    for (int k = 0; k < 2; ++k) {
      const Side<Layout> side = sides[k];
      tile.each([&](int i) { visit(side, k, i); });
    }
  }

  // The scales, slopes and residuals at the current point.
  JAXASC_PASS void measure() {
    const Scales<V> scales = scales_ = this->scales();
    for (const auto& side : sides)
      side.slope_and_curvature(side.value, scales.size, side.slope, side.curvature);
    V total{}, walls{}, residual{};
    each_variable([&](const auto& side, int k, int i) {
      side.each_wall(i, [&](Wall at) {
        at.invert();
        total += at.gap * at.force;
        walls += F::flag(at.force != 0);
      });
      const V off =
          F::abs(miss(k, i) + side.pressure(i)) / (scales.price + scales.size * side.curvature[i]);
      residual += side.movable(i) ? off : V{};
    });
    walls_ = maximum(walls, F::all(1));
    product_ = total / walls_;
    residual_ = residual / T(tile.n()) + this->mean([&](int i) {
      return F::abs(this->imbalance_of(sides[0].value, sides[1].value, i).first);
    }) / scales.size;
  }

  // The changes if each product is to change by wanted(wall). Returns the longest step along them.
  template <class Wanted>
  JAXASC_PASS V newton(const Wanted wanted) const {
    each_variable([&](const auto& side, int k, int i) {
      side.each_wall(i, [&](Wall at) { at.wanted = wanted(at); });
      side.force[i] = side.movable(i) ? miss(k, i) + side.push(i) : V{};
    });
    this->solve_chain();
    V most{};
    each_variable([&](const auto& side, int /*k*/, int i) {
      side.move[i] = side.movable(i) ? side.move[i] : V{};
      most = maximum(side.direction(i), most);
    });
    return 1 / most;
  }

  JAXASC_PASS void step(Mask rows) {
    const V unit = scales_.price / scales_.size;
    each_variable([&](const auto& side, int /*k*/, int i) {
      V bend =
          side.curvature[i] + side.stiffness(side.wall(0, i)) + side.stiffness(side.wall(1, i));
      side.each_hinge(
          i, [&](Wall right, Wall left, int /*k*/) { bend += side.stiffness(right, left); });
      bend = minimum(bend + unit * F::kEpsilon, unit * (1 / F::kEpsilon / F::kEpsilon));
      side.bend[i] = side.movable(i) ? bend : unit * (1 / F::kEpsilon);
    });
    tile.each([&](int i) {
      this->imbalance[i] = this->imbalance_of(sides[0].value, sides[1].value, i).first;
    });
    this->factor();

    // Predict by aiming at products of 0. Then aim as low as that got, and correct for its error.
    const V trust = minimum(newton([](Wall at) { return -at.gap * at.force; }), F::all(1));
    V reached{};
    each_variable([&](const auto& side, int /*k*/, int i) {
      side.each_wall(i, [&](Wall at) {
        reached += (at.gap + trust * at.d_gap) * (at.force + trust * at.d_force);
      });
    });
    const V ratio = clip(reached / walls_ / product_, V{}, F::all(1)),
            aim = product_ * ratio * ratio * ratio;
    const V longest = newton([=](Wall at) {
      return at.force > 0 ? aim - at.gap * at.force - trust * at.d_gap * at.d_force : V{};
    });

    V length = minimum(T(0.99) * longest, F::all(1));
    Mask too_long = sides[0].is_quadratic && sides[1].is_quadratic ? F::never() : rows;
    for (int count = 1; count < kHalvings && P::any(too_long); ++count) {
      too_long &= overshoots(length);
      length = too_long ? length / 2 : length;
    }
    const auto advance = [=](V& value, V change) {
      value = rows ? value + length * change : value;
    };
    each_variable([&](const auto& side, int /*k*/, int i) {
      advance(side.value[i], side.move[i]);
      side.each_wall(i, [&](Wall at) {
        advance(at.gap, at.d_gap);
        advance(at.force, at.d_force);
      });
    });
    tile.each([&](int i) { advance(this->prices[i], this->dp[i]); });
  }

  // Whether the slopes outgrow their model along the step.
  JAXASC_PASS Mask overshoots(V length) const {
    V excess{};
    for (const auto& side : sides) {
      tile.each([&](int i) { side.tried[i] = side.value[i] + length * side.move[i]; });
      side.slope_and_curvature(side.tried, scales_.size, side.force, side.spare);
      tile.each([&](int i) {
        const V move = length * side.move[i], curvature = side.curvature[i];
        const V rounding =
            8 * F::kEpsilon *
            (F::abs(side.slope[i]) + curvature * F::abs(side.value[i]) + scales_.price);
        const V off = side.force[i] - side.slope[i] - curvature * move;
        excess += move * (off - T(0.9) * side.bend[i] * side.move[i]) - rounding * F::abs(move);
      });
    }
    return !(excess <= 0);
  }

  Mask try_to_finish(Mask rows) const {
    const V unit = scales_.price / scales_.size;
    each_variable([&](const auto& side, int /*k*/, int i) {
      side.tried[i] = side.snapped(i, unit + side.curvature[i]);
    });
    tile.each([&](int i) { this->tried_prices[i] = this->prices[i]; });
    const Mask settled = finish<Layout>(*this, scales_, rows);
    rows &= F::is_finite(this->mean(
        [&](int i) { return sides[0].tried[i] + sides[1].tried[i] + this->tried_prices[i]; }));
    each_variable([&](const auto& side, int /*k*/, int i) {
      side.best[i] = rows ? side.tried[i] : side.best[i];
    });
    tile.each(
        [&](int i) { this->best_prices[i] = rows ? this->tried_prices[i] : this->best_prices[i]; });
    return settled;
  }

  Scales<V> scales_{};
  V walls_{}, product_{}, residual_{};
};

// Results: x, the levels and the prices.
struct Interior {
  template <class Layout>
  static int columns(const Call& call) {
    return Store<Layout>::after(call, 2).column;
  }

  template <class Layout>
  static void run(const Call& call, const Layout& tile) {
    InteriorPoint<Layout>(call, tile).run();
  }
};

}  // namespace jaxasc::JAXASC_TARGET
