// How the recurrences along time share their series among tasks. Lanes hold series.
#pragma once

#include "core/base/scan.hpp"

namespace fsv {

// A task walks a strip of neighbouring vectors through time, a whole day at a time. One vector
// alone would wait on its own divisions, and touch a new page of a wide panel every day.
constexpr Index kVectorsPerStrip = 32;

// Threads that share a narrower row fight over its cache lines, and are slower than one.
constexpr Index kBytesPerThread = 1024;

template <class T>
struct Strips {
  using Scalar = T;
  Index days, series, threads;

  FSV_INLINE Index tasks(Index width) const {
    const Index vectors = blocks(series, width);
    if (width == 1) return vectors;
    const Index teams = smaller(threads, blocks(series * sizeof(T), kBytesPerThread));
    return teams ? smaller(vectors, teams * blocks(vectors, teams * kVectorsPerStrip)) : 0;
  }
  FSV_INLINE Index cells() const { return days * series; }
  FSV_INLINE Index scratch() const { return 0; }

  // A task's first vector.
  FSV_INLINE Index first(Index task, Index width) const {
    return width == 1 ? task : task * blocks(series, width) / tasks(width);
  }

  // Calls step(day, lanes) for each of a task's vectors, on each day in turn.
  template <class V, class Step>
  FSV_INLINE void walk(Index task, bool backward, Step step) const {
    walk<V>(Solo{}, task, {0, days}, backward, step);
  }

  template <class V, class Team, class Step>
  FSV_INLINE void walk(const Team& team, Index task, Span own, bool backward, Step step) const {
    const Index begin = first(task, kWidth<V>), end = first(task + 1, kWidth<V>);
    for (Index done = 0; done < own.count(); ++done) {
      for (Index j = begin; j < end; ++j) {
        step(backward ? own.end - 1 - done : own.first + done, lanes_of<V>(team, j, series));
      }
    }
  }
};

// The same, where a GPU's threads split the days. See core/base/scan.hpp.
template <class T>
struct SplitStrips : Strips<T> {
  static constexpr Split kSplit = Split::kColumns;

  FSV_INLINE int members() const { return split_size(this->days); }
  FSV_INLINE Index scratch(int) const { return 0; }
};

}  // namespace fsv
