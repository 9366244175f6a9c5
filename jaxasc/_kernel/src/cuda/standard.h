// The few standard names that the kernel uses. NVRTC has no standard headers.
#pragma once

namespace std {

using int8_t = signed char;
using uint8_t = unsigned char;
using int32_t = int;
using int64_t = long long;
using ptrdiff_t = long long;
using size_t = unsigned long long;
using ::sqrt;

template <bool kValue>
struct bool_constant {
  constexpr operator bool() const { return kValue; }
};
using true_type = bool_constant<true>;
using false_type = bool_constant<false>;

template <bool kFirst, class First, class Second>
struct conditional {
  using type = First;
};
template <class First, class Second>
struct conditional<false, First, Second> {
  using type = Second;
};
template <bool kFirst, class First, class Second>
using conditional_t = typename conditional<kFirst, First, Second>::type;

template <class A, class B>
constexpr bool is_same_v = false;
template <class A>
constexpr bool is_same_v<A, A> = true;

}  // namespace std
