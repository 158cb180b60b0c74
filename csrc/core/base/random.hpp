// Counter-based random numbers: a draw is a function of a key and a position, so it does not depend
// on the lanes, the threads or the device.
#pragma once

#include "core/base/math.hpp"

namespace fsv {

template <class X>
struct Pair {
  X first, second;
};

namespace detail {

template <int Round, class Word, class Bits>
FSV_INLINE void threefry_rounds(Pair<Bits>& x, const Word (&keys)[3]) {
  constexpr int narrow[] = {13, 15, 26, 6, 17, 29, 16, 24};
  constexpr int wide[] = {16, 42, 12, 31, 16, 32, 24, 21};
  constexpr int turn = sizeof(Word) == 4 ? narrow[Round % 8] : wide[Round % 8];
  if constexpr (Round % 4 == 0) {
    x.first += keys[Round / 4 % 3];
    x.second += keys[(Round / 4 + 1) % 3] + Word(Round / 4);
  }
  if constexpr (Round < 20) {
    x.first += x.second;
    x.second = ((x.second << turn) | (x.second >> (8 * sizeof(Word) - turn))) ^ x.first;
    threefry_rounds<Round + 1>(x, keys);
  }
}

}  // namespace detail

// Threefry-2x32-20 or 2x64-20 (Salmon, Moraes, Dror and Shaw, 2011), by the size of the word. It
// needs no wide multiplication, which vectors lack.
template <class Word, class Bits>
FSV_INLINE Pair<Bits> threefry(Pair<Bits> counter, Word key0, Word key1) {
  constexpr Word parity = Word(0x1BD11BDAA9FC1A22ull >> (64 - 8 * sizeof(Word)));
  const Word keys[3] = {key0, key1, Word(key0 ^ key1 ^ parity)};
  detail::threefry_rounds<0>(counter, keys);
  return counter;
}

// (bits + 1/2) / 2^(word size), in (0, 1]. Near 0 it keeps every bit.
template <class V>
FSV_INLINE V uniform(typename LaneTraits<V>::Bits bits) {
  using T = ScalarOf<V>;
  using Bits = typename LaneTraits<V>::Bits;
  using Word = typename LaneTraits<T>::Bits;
  constexpr int spare = 8 * sizeof(T) - Format<T>::kMantissa;
  const Word one = reinterpret<Word>(T(1));
  const V high = reinterpret<V>(Bits((bits >> spare) | one)) - T(1);
  const V low = reinterpret<V>(Bits((bits & Word((1 << spare) - 1)) | one)) - T(1);
  return high + (low + Format<T>::kEpsilon / 2) * (T(1) / T(1 << spare));
}

// Two independent standard normals (Box and Muller, 1958).
template <class V>
FSV_INLINE Pair<V> normals(Pair<typename LaneTraits<V>::Bits> bits) {
  using T = ScalarOf<V>;
  using Bits = typename LaneTraits<V>::Bits;
  const V radius = sqrt(T(-2) * log(uniform<V>(bits.first)));
  // Two bits choose a quarter of the circle, and the rest an angle in it.
  const V angle = (uniform<V>(Bits(bits.second << 2)) - T(0.5)) * T(1.5707963267948966192);
  const Bits quarter = bits.second >> (8 * sizeof(T) - 2);
  const V signed_radius = (quarter & 2) == 0 ? radius : -radius;
  const V along = signed_radius * small_cos(angle), across = signed_radius * small_sin(angle);
  const auto upright = (quarter & 1) == 0;
  return {upright ? along : across, upright ? across : along};
}

struct Key {
  std::uint64_t first, second;
};

FSV_INLINE Key derive_key(std::uint64_t seed, std::uint64_t step, std::uint64_t purpose) {
  const auto words = threefry<std::uint64_t>(Pair<std::uint64_t>{step, purpose}, seed, 0);
  return {words.first, words.second};
}

// One stream for each lane, numbered from `first`.
template <class V>
class LaneStream {
 public:
  using Bits = typename LaneTraits<V>::Bits;
  using Word = typename LaneTraits<ScalarOf<V>>::Bits;

  FSV_INLINE LaneStream(Key key, Index first) : key_(key), streams_(iota<Bits>() + Word(first)) {}

  // The bits at a place ahead, without moving.
  FSV_INLINE Pair<Bits> at(Index ahead) const {
    const Pair<Bits> counter{streams_, Bits{} + Word(position_ + ahead)};
    return threefry<Word>(counter, Word(key_.first), Word(key_.second));
  }

  // Sets places aside for draws that only some lanes need, so that the others are not affected.
  FSV_INLINE LaneStream reserve(Index count) {
    const LaneStream front = *this;
    position_ += count;
    return front;
  }

  FSV_CALLED V uniform() { return fsv::uniform<V>(next().first); }
  FSV_CALLED V normal() { return normals<V>(next()).first; }

  // These move on by draws for all of `rows`, and fill those of `own`, which starts an even number
  // of rows in. So a draw does not depend on how a team splits the rows.
  FSV_CALLED void fill_uniform(Scratch<V> out, Span rows, Span own) {
    LaneStream stream = reserve_pairs(rows, own);
    for (Index t = own.first; t < own.end; t += 2) {
      const Pair<Bits> bits = stream.next();
      out[t] = fsv::uniform<V>(bits.first);
      if (t + 1 < own.end) out[t + 1] = fsv::uniform<V>(bits.second);
    }
  }

  FSV_CALLED void fill_normal(Scratch<V> out, Span rows, Span own) {
    LaneStream stream = reserve_pairs(rows, own);
    for (Index t = own.first; t < own.end; t += 2) {
      const Pair<V> z = normals<V>(stream.next());
      out[t] = z.first;
      if (t + 1 < own.end) out[t + 1] = z.second;
    }
  }

 private:
  FSV_INLINE Pair<Bits> next() { return reserve(1).at(0); }

  FSV_INLINE LaneStream reserve_pairs(Span rows, Span own) {
    LaneStream stream = reserve(blocks(rows.count(), 2));
    stream.position_ += (own.first - rows.first) / 2;
    return stream;
  }

  Key key_;
  Bits streams_;
  Index position_ = 0;
};

using ScalarStream = LaneStream<double>;

// Counter i fills entry i of each half of the output. Lanes hold counters.
template <class T>
struct Normal {
  using Scalar = T;
  Index size;
  std::uint32_t key0, key1;
  T* noise;

  FSV_INLINE Index half() const { return (size + 1) / 2; }
  FSV_INLINE Index tasks(Index width) const { return blocks(half(), width); }
  FSV_INLINE Index cells() const { return size; }
  FSV_INLINE Index scratch() const { return 0; }

  template <class V>
  FSV_INLINE void run(Index task, Scratch<V>) const {
    using Bits = typename LaneTraits<V>::Bits;
    using Word = typename LaneTraits<T>::Bits;
    const Block<V> front(task, half()), back(task, size - half());
    const Pair<Bits> counter{iota<Bits>() + Word(front.first), Bits{} + Word(front.first >> 32)};
    const Pair<V> z = normals<V>(threefry<Word>(counter, key0, key1));
    front.store(noise, z.first);
    back.store(noise + half(), z.second);
  }
};

}  // namespace fsv
