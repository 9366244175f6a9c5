// One term of an objective, in scratch, and the choice of its family at run time.
#pragma once

#include "costs/families.h"

namespace jaxasc::JAXASC_TARGET {

template <class A>
struct Tag {
  using Type = A;
};

template <class First, class... Others>
struct List {
  // Calls use(Tag<the type at this index>).
  template <class Use>
  static JAXASC_INLINE constexpr auto choose(int index, const Use& use) {
    if constexpr (sizeof...(Others) > 0) {
      if (index > 0) return List<Others...>::choose(index - 1, use);
    }
    return use(Tag<First>{});
  }

#ifdef __CUDACC_RTC__
  // The same, but it compiles only the types whose index is one of the call's options.
  template <int kIndex>
  static JAXASC_INLINE void choose_an_option(int index, const auto& use) {
    if constexpr (Call::has_option(kIndex)) {
      if (index == kIndex) use(Tag<First>{});
    }
    if constexpr (sizeof...(Others) > 0)
      List<Others...>::template choose_an_option<kIndex + 1>(index, use);
  }
#endif

  template <int kIndex>
  static constexpr auto at() {
    if constexpr (kIndex > 0) {
      return List<Others...>::template at<kIndex - 1>();
    } else {
      return Tag<First>{};
    }
  }
};

// In the order of FAMILIES in compiled.py.
template <class P>
using Families = List<Quadratic<P>, Power<P>, Log<P>, Entropy<P>, Reciprocal<P>, Exponential<P>,
                      Tsallis<P>, Linear<P>, Local<P>, Piecewise<P>, WholeQuadratic<P>>;

// at(i) is the family's struct for variable i.
template <class Term, class Struct>
struct Reader {
  using Type = Struct;
  Term term;

  template <class... Read>
  JAXASC_INLINE Struct operator()(int i, Read... read) const {
    if constexpr (Struct::kParameters == 0) {
      const auto curvature = term.parameter((2 * term.knots) + 1, i);
      return {{},        &term.parameter(0, i), term.spacing, term.knots,
              curvature, term.parameter(-1, i)};
    } else if constexpr (sizeof...(Read) < Struct::kParameters) {
      return (*this)(i, read..., term.parameter(sizeof...(Read), i));
    } else {
      return {{}, read..., term.parameter(-1, i)};
    }
  }
};

// It has a column for `cached`, and then one for each parameter, or each entry of a list.
template <class P>
struct Term {
  using V = typename P::V;

  int family, knots;
  V* cached;
  std::ptrdiff_t spacing;  // between columns

  static JAXASC_INLINE constexpr int operands(int family) {
    return Families<P>::choose(family, [](auto tag) { return decltype(tag)::Type::kOperands; });
  }
  static JAXASC_INLINE constexpr int columns(const Call& call, int family, int operand) {
    int count = 1;
    for (int k = 0; k < operands(family); ++k) count += call.pieces(operand + k);
    return count;
  }

  template <class Layout>
  static JAXASC_INLINE Term load(const Call& call, const Layout& tile, int family, int operand,
                                 int column) {
    V* const cached = tile.column(column).at;
    const std::ptrdiff_t spacing = tile.column(1).at - tile.column(0).at;
    const int count = columns(call, family, operand);
    JAXASC_UNROLLED for (int k = 1, from = operand, piece = 0; k < count; ++k, ++piece) {
      if (piece == call.pieces(from)) {
        ++from;
        piece = 0;
      }
      tile.load(tile.column(column + k), from, 1, piece);
    }
    return {family, call.pieces(operand), cached, spacing};
  }

  JAXASC_INLINE V& parameter(int k, int i) const {
    return Column<P>{cached + ((k + 1) * spacing)}[i];
  }

  // Calls use(the family's Reader).
  template <class Use>
  JAXASC_INLINE auto visit(const Use& use) const {
    const auto read = [&](auto tag) __attribute__((always_inline)) {
      return use(Reader<Term, typename decltype(tag)::Type>{*this});
    };
#if defined(__CUDACC_RTC__) && JAXASC_LANES > 0
    return read(Families<P>::template at<Call::option(0)>());
#elif defined(__CUDACC_RTC__)
    return Families<P>::template choose_an_option<0>(family, read);
#else
    return Families<P>::choose(family, read);
#endif
  }
};

}  // namespace jaxasc::JAXASC_TARGET
