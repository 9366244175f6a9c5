// A network's matrix A, and the factors of A W A': the twin of balances.py, with no shared store.
#pragma once

#include "interior/constants.h"
#include "simd/maps.h"

namespace jaxasc::JAXASC_TARGET {

// The variables lie one after another, and the balances period by period. So A W A' is banded.
template <class Layout>
struct Balances : NetworkOption {
  JAXASC_TYPES(Layout);
  using Col = Column<P>;

  Layout tile, rows;
  int periods, count, entries, width;
  const T* table;  // each entry's balance, variable and lag
  Col coefficients, band, diagonal;

  static Layout rows_of(const Call& call, const Layout& tile) {
    return tile.of_length(call.option(kPeriods) * call.option(kBalances));
  }
  static constexpr int columns(const Call& call) {
    const int each = call.option(kEntries) + (call.option(kBalances) * (call.option(kWidth) + 2));
    return int(std::int64_t{each} * call.option(kPeriods) / call.n) + 1;
  }

  // The table is the last operand.
  JAXASC_WHOLE Balances(const Call& call, const Layout& layout, int operand, int column)
      : tile(layout),
        rows(rows_of(call, layout)),
        periods(call.option(kPeriods)),
        count(call.option(kBalances)),
        entries(call.option(kEntries)),
        width(call.option(kWidth)),
        table(call.row<T>(call.operand_count - 1, 0)),
        coefficients(tile.column(column)),
        band{&coefficients[entries * periods]},
        diagonal{&band[rows.n() * (width + 1)]} {
    tile.of_length(entries * periods).load(coefficients, operand, 0);
  }

  struct Entry {
    int balance, variable, lag;
  };
  [[nodiscard]] JAXASC_INLINE Entry entry(int k) const {
    const T* at = table + (std::ptrdiff_t{3} * k);
    return {int(at[0]) + (int(at[2]) * count), int(at[1]) * periods, int(at[2])};
  }

  // Calls visit(row, column, value) for each element of A.
  template <class Visit>
  JAXASC_INLINE void each(const Visit& visit) const {
    for (int k = 0; k < entries; ++k) {
      const Entry at = entry(k);
      const Col values{&coefficients[k * periods]};
      for (int e = 0, end = periods - at.lag, step = count; e < end; ++e)
        visit(at.balance + (e * step), at.variable + e, values[e]);
    }
  }

  // L D L' = A W A' + diag(give(i)). The band holds each column of L, under the inverse of D.
  template <class Give>
  JAXASC_PASS void factor(Col weights, const Give& give) const {
    const int height = width + 1, size = rows.n();
    for (int i = 0; i < size * height; ++i) band[i] = V{};
    for (int j = 0; j < entries; ++j) {
      for (int k = 0; k < entries; ++k) {
        const Entry a = entry(j), b = entry(k);
        if (a.variable != b.variable || a.balance < b.balance) continue;
        for (int e = 0; e < periods - a.lag; ++e) {
          band[((b.balance + (e * count)) * height) + a.balance - b.balance] +=
              coefficients[(j * periods) + e] * coefficients[(k * periods) + e] *
              weights[a.variable + e];
        }
      }
    }
    rows.each([&](int i) {
      diagonal[i] = band[i * height] =
          (band[i * height] + give(i)) * (1 + (kPivotUlps * F::kEpsilon));
    });
    rows.each([&](int i) {
      const Col column{&band[i * height]};
      const V inverse = column[0] = column[0] > F::kEpsilon * diagonal[i] ? 1 / column[0] : V{};
      for (int d = 1, reach = minimum(width, size - 1 - i); d <= reach; ++d) {
        const V ratio = column[d] * inverse;
        for (int k = d; k <= reach; ++k) column[(d * height) + k - d] -= ratio * column[k];
        column[d] = ratio;
      }
    });
  }

  // move = W (dual + A' d_prices), with A move = -primal.
  JAXASC_PASS void solve(Col weights, Col dual, Col primal, Col move, Col d_prices) const {
    const int height = width + 1, size = rows.n();
    rows.each([=](int i) { d_prices[i] = -primal[i]; });
    each([=](int i, int j, V value) { d_prices[i] -= value * weights[j] * dual[j]; });
    rows.each([&](int i) {
      const V own = d_prices[i];
      for (int d = 1, reach = minimum(width, size - 1 - i); d <= reach; ++d)
        d_prices[i + d] -= band[(i * height) + d] * own;
    });
    for (int i = size - 1; i >= 0; --i) {
      V own = d_prices[i] * band[i * height];
      for (int d = minimum(width, size - 1 - i); d > 0; --d)
        own -= band[(i * height) + d] * d_prices[i + d];
      d_prices[i] = own;
    }
    tile.each([=](int j) { move[j] = dual[j]; });
    each([=](int i, int j, V value) { move[j] += value * d_prices[i]; });
    tile.each([=](int j) { move[j] *= weights[j]; });
  }
};

}  // namespace jaxasc::JAXASC_TARGET
