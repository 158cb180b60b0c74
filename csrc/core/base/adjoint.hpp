// Reverse-mode derivatives of a few lines of arithmetic over lanes, with no tape.
//
// A formula is written once, with `auto` for its types. On plain lanes it gives values. On `Term`s
// it also gives each result's partial derivatives in the inputs, and `pull_back` then adds a
// result's adjoint to theirs by the chain rule.
//
// A term carries a partial for every input that it names, so one that is used several times would
// repeat that work. `keep` gives it an adjoint of its own, which collects its uses and is passed on
// at the end of its scope. C++ ends lifetimes in reverse order, which is the order that adjoints
// need. So a kept term must be a named local, and no term made from it may outlive it.
#pragma once

#include "core/base/math.hpp"

namespace fsv {

struct NoSource {};

// A value, with its partial derivative in each of N inputs and the place of that input's adjoint.
template <class V, int N, class Source = NoSource>
struct Term {
  V value;
  V partials[N ? N : 1];
  V* adjoints[N ? N : 1];
};

template <class V, int N, class Source>
FSV_INLINE void pull_back(const Term<V, N, Source>& term, V adjoint) {
  FSV_UNROLL
  for (int j = 0; j != N; ++j) *term.adjoints[j] += adjoint * term.partials[j];
}

// What `keep` returns: a term whose one input is its own adjoint.
template <class V, int N>
struct Term<V, 1, Term<V, N>> {
  V value;
  V partials[1];
  V* adjoints[1];
  Term<V, N> source;
  mutable V collected{};

  FSV_INLINE explicit Term(const Term<V, N>& term)
      : value(term.value), partials{splat<V>(1)}, adjoints{&collected}, source(term) {}
  Term(const Term&) = delete;
  FSV_INLINE ~Term() { pull_back(source, collected); }
};

template <class V>
FSV_INLINE V keep(V x) {
  return x;
}

template <class V, int N>
FSV_INLINE Term<V, 1, Term<V, N>> keep(const Term<V, N>& term) {
  return Term<V, 1, Term<V, N>>(term);
}

template <class V>
FSV_INLINE V value_of(V x) {
  return x;
}

template <class V, int N, class Source>
FSV_INLINE V value_of(const Term<V, N, Source>& term) {
  return term.value;
}

namespace detail {

// The lanes of whichever operand is a term. With none there is no type, and so no overload.
template <class A, class B>
struct TermLanes {};
template <class V, int N, class S, class B>
struct TermLanes<Term<V, N, S>, B> {
  using type = V;
};
template <class A, class V, int N, class S>
struct TermLanes<A, Term<V, N, S>> {
  using type = V;
};
template <class V, int N, class S, int M, class R>
struct TermLanes<Term<V, N, S>, Term<V, M, R>> {
  using type = V;
};

// A number, or plain lanes, as a term with no inputs.
template <class V, class Constant>
FSV_INLINE Term<V, 0> as_term(const Constant& x) {
  if constexpr (std::is_arithmetic_v<Constant>) {
    return {splat<V>(ScalarOf<V>(x)), {}, {}};
  } else {
    return {x, {}, {}};
  }
}

template <class V, int N, class Source>
FSV_INLINE const Term<V, N, Source>& as_term(const Term<V, N, Source>& term) {
  return term;
}

// The chain rule: a function of `a` and `b` has this value, and these slopes in them.
template <class V, int N, class S, int M, class R>
FSV_INLINE Term<V, N + M> chain(V value, V slope_a, const Term<V, N, S>& a, V slope_b,
                                const Term<V, M, R>& b) {
  Term<V, N + M> result{};
  result.value = value;
  FSV_UNROLL
  for (int j = 0; j != N; ++j) {
    result.partials[j] = slope_a * a.partials[j];
    result.adjoints[j] = a.adjoints[j];
  }
  FSV_UNROLL
  for (int j = 0; j != M; ++j) {
    result.partials[N + j] = slope_b * b.partials[j];
    result.adjoints[N + j] = b.adjoints[j];
  }
  return result;
}

template <class V, int N, class S>
FSV_INLINE Term<V, N> chain(V value, V slope, const Term<V, N, S>& a) {
  return chain(value, slope, a, V{}, Term<V, 0>{});
}

}  // namespace detail

template <class A, class B, class V = typename detail::TermLanes<A, B>::type>
FSV_INLINE auto operator+(const A& left, const B& right) {
  const auto& a = detail::as_term<V>(left);
  const auto& b = detail::as_term<V>(right);
  return detail::chain(a.value + b.value, splat<V>(1), a, splat<V>(1), b);
}

template <class A, class B, class V = typename detail::TermLanes<A, B>::type>
FSV_INLINE auto operator-(const A& left, const B& right) {
  const auto& a = detail::as_term<V>(left);
  const auto& b = detail::as_term<V>(right);
  return detail::chain(a.value - b.value, splat<V>(1), a, splat<V>(-1), b);
}

template <class A, class B, class V = typename detail::TermLanes<A, B>::type>
FSV_INLINE auto operator*(const A& left, const B& right) {
  const auto& a = detail::as_term<V>(left);
  const auto& b = detail::as_term<V>(right);
  return detail::chain(a.value * b.value, b.value, a, a.value, b);
}

template <class A, class B, class V = typename detail::TermLanes<A, B>::type>
FSV_INLINE auto operator/(const A& left, const B& right) {
  const auto& a = detail::as_term<V>(left);
  const auto& b = detail::as_term<V>(right);
  const V inverse = ScalarOf<V>(1) / b.value;
  const V ratio = a.value * inverse;
  return detail::chain(ratio, inverse, a, -ratio * inverse, b);
}

template <class V, int N, class Source>
FSV_INLINE Term<V, N> square(const Term<V, N, Source>& x) {
  return detail::chain(x.value * x.value, x.value + x.value, x);
}

template <class V, int N, class Source>
FSV_INLINE Term<V, N> sqrt(const Term<V, N, Source>& x) {
  const V root = sqrt(x.value);
  return detail::chain(root, ScalarOf<V>(0.5) / root, x);
}

template <class V, int N, class Source>
FSV_INLINE Term<V, N> exp(const Term<V, N, Source>& x) {
  const V power = exp(x.value);
  return detail::chain(power, power, x);
}

template <class V, int N, class Source>
FSV_INLINE Term<V, N> log(const Term<V, N, Source>& x) {
  return detail::chain(log(x.value), ScalarOf<V>(1) / x.value, x);
}

template <class V, int N, class Source>
FSV_INLINE Term<V, N> log1p(const Term<V, N, Source>& x) {
  return detail::chain(log1p(x.value), ScalarOf<V>(1) / (ScalarOf<V>(1) + x.value), x);
}

// `first` where the mask holds, and `second` elsewhere. Both must be finite in every lane.
template <class Mask, class V, class = decltype(-std::declval<V>())>
FSV_INLINE V where(Mask mask, V first, V second) {
  return mask ? first : second;
}

template <class Mask, class A, class B, class V = typename detail::TermLanes<A, B>::type>
FSV_INLINE auto where(Mask mask, const A& first, const B& second) {
  const auto& a = detail::as_term<V>(first);
  const auto& b = detail::as_term<V>(second);
  const V chosen = mask ? splat<V>(1) : V{};
  return detail::chain(V(mask ? a.value : b.value), chosen, a, ScalarOf<V>(1) - chosen, b);
}

// The larger of x and a constant.
template <class X, class T>
FSV_INLINE auto no_less_than(const X& x, T floor) {
  using V = decltype(value_of(x));
  return where(value_of(x) < floor, splat<V>(floor), x);
}

}  // namespace fsv
