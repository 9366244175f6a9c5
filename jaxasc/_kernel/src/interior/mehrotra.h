// Mehrotra's predictor-corrector method: the twin of mehrotra.py, which lists the steps.
#pragma once

#include "interior/polish.h"

namespace jaxasc::JAXASC_TARGET {

template <class Layout, class System>
class Mehrotra : System {
  JAXASC_TYPES(Layout);
  using System::balances;
  using System::tile;
  static constexpr auto kValue = &Variables<Layout>::value;
  using Inequality = typename Variables<Layout>::Inequality;
  static constexpr T kLeastTarget = kLastTarget * F::kEpsilon * F::kEpsilon;
  // This only keeps the Newton system finite.
  static constexpr T kStiffest = 1 / (F::kEpsilon * F::kEpsilon * F::kEpsilon * F::kEpsilon);

 public:
  JAXASC_WHOLE Mehrotra(const Call& call, const Layout& layout) : System(call, layout) {}

  // Gets near, and polishes. Rows that do not settle get nearer and try again.
  JAXASC_WHOLE void run() {
    const V mu = this->guessed_size * this->steepest_price;
    this->each_kind([&](const auto& each, auto /*tag*/) {
      each.measure_in(this->amount_unit, this->price_unit);
      count_ += each.centre(mu);
      is_quadratic_ = is_quadratic_ && each.is_quadratic;
    });
    count_ = maximum(count_, F::all(1));
    Mask going = F::is_finite(mu) & (mu > 0);
    V target = F::all(System::kTarget);
    V least_error = F::all(F::kInf);
    for (int attempt = 0; attempt < kAttempts && P::any(going); ++attempt) {
      Mask far = going;
      for (int count = 0;; ++count) {
        find_residuals();
        far &= !diverged_;
        far &= (relative_mu_ > target) |
               (relative_residual_ > maximum(target, F::all(kResidualUlps * F::kEpsilon)));
        if (count == kIterations || !P::any(far)) break;
        step(far, count < kPatience ? 0 : T(kCautiousSigma));
      }
      hold_active_set();
      const System& program = *this;
      if (P::any(going & diverged_)) keep_as_best(program, going & diverged_);
      going =
          F::is_finite(size_) & !polish<Layout>(program, size_, going & !diverged_, least_error);
      target = maximum(F::pow(target, F::all(kTightening)), F::all(kLeastTarget));
    }
    store_best();
  }

 private:
  // Results: each kind of variable, and then the prices.
  JAXASC_PASS void store_best() const {
    int result = 0;
    const auto store = [&](const Layout& layout, Column<P> values, V unit) {
      layout.each([&](int i) { values[i] *= unit; });
      layout.store(result++, values, !F::never());
    };
    this->each_kind(
        [&](const auto& each, auto /*tag*/) { store(tile, each.best, this->amount_unit); });
    store(balances, this->best_prices, this->price_unit);
  }

  struct Sums {
    V products, relative_products, residuals;
    JAXASC_INLINE Sums operator+(const Sums& other) const {
      return {products + other.products, relative_products + other.relative_products,
              residuals + other.residuals};
    }
  };

  // The affine step aims at s * z = 0.
  static JAXASC_INLINE V to_zero(const Inequality& at) { return -at.slack * at.multiplier; }

  // Also sets up the affine step's Newton system. What is only rounding counts as 0.
  JAXASC_PASS void find_residuals() {
    const V size = size_ = this->measure(kValue, this->prices), per_size = 1 / size;
    const Two<V> primal = balances.reduce(Two<V>{}, Both<Total, Most>{}, [&](int i) {
      const Two<V> off = this->imbalance(kValue, i);
      this->primal_residual[i] = F::abs(off.first) <= F::kEpsilon * off.second ? V{} : off.first;
      return Two<V>{F::abs(this->primal_residual[i]), F::abs(this->prices[i])};
    });
    diverged_ = (size > System::kFarthest * this->guessed_size) |
                (primal.second > System::kFarthest * this->steepest_price);
    V flat = clip(relative_mu_, F::all(F::kEpsilon), F::all(System::kFlat));
    if constexpr (System::kStiffening > 0) {
      const auto miss_of = [&](int i) { return F::abs(this->primal_residual[i]); };
      const V miss = balances.reduce(V{}, Most{}, miss_of) * per_size;
      const V stiff = clip(System::kStiffening * F::kEpsilon / miss, flat, F::all(1));
      flat = miss > maximum(relative_mu_, F::all(kLagUlps * F::kEpsilon)) ? stiff : flat;
    }
    Sums sums{};
    this->each_kind([&](const auto& each, auto tag) {
      each.slope_and_curvature(each.value, size, each.slope, each.curvature);
      sums = sums + tile.reduce(Sums{}, Total{}, [&](int i) {
        const auto barriers = each.linearise_barriers(i);
        const Two<V> price = this->price_of(tag, this->prices, i);
        const V dual = price.first - each.slope[i] - barriers.slope, unit = price.second * per_size;
        each.dual_residual[i] =
            (each.movable(i) & !(F::abs(dual) <= F::kEpsilon * price.second)) ? dual : V{};
        const V hessian = minimum(each.curvature[i] + barriers.curvature + unit * flat,
                                  minimum(unit * kStiffest, F::all(F::kHuge)));
        each.hessian[i] = each.movable(i) ? hessian : unit * (1 / F::kEpsilon);
        each.right_side[i] = each.dual_residual[i] + each.pull(i, to_zero);
        const V residual =
            F::abs(each.dual_residual[i]) / (price.second + size * each.curvature[i]);
        return Sums{barriers.products, barriers.products / price.second, residual};
      });
    });
    mu_ = sums.products / count_;
    relative_mu_ = sums.relative_products / count_ * per_size;
    relative_residual_ = sums.residuals / T(tile.n()) + primal.first * per_size / T(balances.n());
  }

  // Solves the Newton system. Returns the longest step along its direction, and the mean ds * dz.
  template <bool kAffine, class Wanted>
  JAXASC_PASS Two<V> newton(const Wanted wanted) const {
    this->solve();
    const Both<Least, Total> combine;
    Two<V> found{};
    this->each_kind([&](const auto& each, auto /*tag*/) {
      const auto direction = [&](int i) {
        const Two<V> own = each.direction(i, wanted);
        if (kAffine) {  // the corrector's two terms, while the inequalities are in the cache
          each.centring()[i] =
              each.pull(i, [](const Inequality& at) { return F::flag(at.multiplier > 0); });
          each.second_order()[i] =
              each.pull(i, [](const Inequality& at) { return at.d_slack * at.d_multiplier; });
        }
        return own;
      };
      found = combine(found, tile.reduce(Two<V>{}, combine, direction));
    });
    return {1 / F::abs(found.first), found.second / count_};
  }

  JAXASC_PASS void step(Mask rows, T least_sigma) const {
    this->factor(kGiveUlps * F::kEpsilon * size_);
    const Two<V> affine = newton<true>([](const Inequality& at) { return to_zero(at); });
    const V trusted = minimum(affine.first, F::all(1));
    const V ratio = clip(1 - trusted + trusted * trusted * affine.second / mu_, V{}, F::all(1));
    const V least = maximum(T(kUndershoot) * kLeastTarget / relative_mu_, F::all(least_sigma));
    const V centre = mu_ * minimum(maximum(ratio * ratio * ratio, least), F::all(1));
    const auto corrected = [=](const Inequality& at) {
      return at.multiplier > 0 ? centre + to_zero(at) - trusted * at.d_slack * at.d_multiplier
                               : V{};
    };
    this->each_kind([&](const auto& each, auto /*tag*/) {
      tile.each([&](int i) {
        each.right_side[i] += centre * each.centring()[i] - trusted * each.second_order()[i];
      });
    });
    V length = minimum(T(kStepFraction) * newton<false>(corrected).first, F::all(1));
    Mask too_long = is_quadratic_ ? F::never() : rows;
    for (int count = 0; count < kHalvings && P::any(too_long); ++count) {
      V total{};
      this->each_kind(
          [&](const auto& each, auto tag) { total += this->excess(each, tag, length); });
      too_long &= !(total <= 0);
      length = too_long ? length / 2 : length;
    }
    const auto advance = [=](V& value, V change) {
      value = rows ? value + length * change : value;
    };
    balances.each([&](int i) { advance(this->prices[i], this->d_prices[i]); });
    this->each_kind([&](const auto& each, auto /*tag*/) {
      tile.each([&](int i) {
        advance(each.value[i], each.move[i]);
        each.each_inequality(i, [&](Inequality& at) {
          advance(at.slack, at.d_slack);
          advance(at.multiplier, at.d_multiplier);
        });
        each.realign(i, rows);
      });
    });
  }

  // Positive if the slopes outgrow their model along the step.
  JAXASC_PASS V excess(const Variables<Layout>& each, bool tag, V length) const {
    const Column<P> point = each.polished, slope = each.right_side, unused = each.slope_terms;
    tile.each([&](int i) { point[i] = each.value[i] + length * each.move[i]; });
    each.slope_and_curvature(point, size_, slope, unused);
    return tile.reduce(V{}, Total{}, [&](int i) {
      const V move = length * each.move[i], curvature = each.curvature[i];
      const V terms = F::abs(each.slope[i]) + curvature * F::abs(each.value[i]) +
                      this->price_of(tag, this->prices, i).second;
      const V miss = slope[i] - each.slope[i] - curvature * move -
                     T(kModelTrust) * each.hessian[i] * each.move[i];
      return move * miss - kSlopeUlps * F::kEpsilon * terms * F::abs(move);
    });
  }

  JAXASC_PASS void hold_active_set() const {
    this->each_kind([&](const auto& each, auto tag) {
      tile.each([&](int i) {
        const V unit = this->price_of(tag, this->prices, i).second / size_;
        const V held = each.onto_active_set(i, unit + each.curvature[i]);
        each.polished[i] = diverged_ ? each.value[i] : held;
      });
    });
    balances.each([&](int i) { this->polished_prices[i] = this->prices[i]; });
  }

  V count_{}, size_{}, mu_{}, relative_mu_ = F::all(1), relative_residual_{};
  Mask diverged_{};
  bool is_quadratic_ = true;
};

template <template <class> class System>
struct Interior {
  template <class Layout>
  static constexpr int columns(const Call& call) {
    return System<Layout>::columns(call);
  }

  template <class Layout>
  static JAXASC_WHOLE void run(const Call& call, const Layout& tile) {
    Mehrotra<Layout, System<Layout>>(call, tile).run();
  }
};

}  // namespace jaxasc::JAXASC_TARGET
