#include "cpu/block.hpp"

#include <algorithm>
#include <limits>
#include <numeric>
#include <random>
#include <stdexcept>

#include "core/base/team.hpp"

#ifdef __GLIBC__
#include <ucontext.h>
#endif

namespace fsv {

std::vector<Index> shuffled(Index count, Index seed) {
  std::vector<Index> order(count);
  std::iota(order.begin(), order.end(), 0);
  if (seed) std::shuffle(order.begin(), order.end(), std::minstd_rand(seed < 0 ? -seed : seed));
  if (seed < 0) std::reverse(order.begin(), order.end());
  return order;
}

#ifdef __GLIBC__

const bool HostBlock::kHasFibres = true;

struct HostBlock::Fibres {
  static constexpr std::size_t kStackBytes = 1 << 19;
  enum class Wait { kNone, kShuffle, kBarrier, kEnded };

  struct Thread {
    ucontext_t context;
    Wait wait;
    int shuffles;
    // Shuffles take turns with two places, so a thread may offer its next before all have read.
    double offered[2];
  };

  std::vector<Thread> threads;
  std::vector<Index> warps, lanes;  // in the order in which they run
  std::unique_ptr<std::byte[]> stacks;
  ucontext_t scheduler{};
  const std::function<void(int)>* body = nullptr;
  int running = 0;

  static inline thread_local Fibres* current = nullptr;

  static void enter() {
    Fibres& self = *current;
    (*self.body)(self.running);
    self.threads[self.running].wait = Wait::kEnded;
  }

  void start(int index) {
    Thread& thread = threads[index];
    thread.wait = Wait::kNone;
    thread.shuffles = 0;
    getcontext(&thread.context);
    thread.context.uc_stack.ss_sp = stacks.get() + index * kStackBytes;
    thread.context.uc_stack.ss_size = kStackBytes;
    thread.context.uc_link = &scheduler;
    makecontext(&thread.context, enter, 0);
  }

  void wait_for(Wait wait) {
    threads[running].wait = wait;
    swapcontext(&threads[running].context, &scheduler);
  }

  // Runs a warp through its shuffles, up to its next barrier or its end.
  void advance(Index warp) {
    const Thread* const first = &threads[warp * kWarp];
    const auto shuffles = [](const Thread& thread) { return thread.wait == Wait::kShuffle; };
    while (true) {
      for (const Index lane : lanes) {
        running = static_cast<int>(warp * kWarp + lane);
        swapcontext(&scheduler, &threads[running].context);
      }
      if (std::none_of(first, first + kWarp, shuffles)) return;
      if (!std::all_of(first, first + kWarp, shuffles)) {
        throw std::logic_error("only some threads of a warp reached a shuffle");
      }
    }
  }

  void run() {
    current = this;
    for (std::size_t index = 0; index < threads.size(); ++index) start(static_cast<int>(index));
    const auto ended = [](const Thread& thread) { return thread.wait == Wait::kEnded; };
    while (true) {
      for (const Index warp : warps) advance(warp);
      if (std::all_of(threads.begin(), threads.end(), ended)) return;
      if (std::any_of(threads.begin(), threads.end(), ended)) {
        throw std::logic_error("only some threads of a block reached a barrier");
      }
    }
  }
};

HostBlock::HostBlock(int threads, Index shared_bytes, Index order)
    : shared_(blocks(shared_bytes, sizeof(double))) {
  if (threads == 1) return;
  fibres_ = std::make_unique<Fibres>();
  fibres_->threads.resize(threads);
  fibres_->warps = shuffled(threads / kWarp, order);
  fibres_->lanes = shuffled(kWarp, order);
  fibres_->stacks.reset(new std::byte[threads * Fibres::kStackBytes]);
}

void HostBlock::run(const std::function<void(int)>& body) {
  if (!fibres_) return body(0);
  std::fill(shared_.begin(), shared_.end(), std::numeric_limits<double>::quiet_NaN());
  fibres_->body = &body;
  fibres_->run();
}

void HostBlock::barrier() { fibres_->wait_for(Fibres::Wait::kBarrier); }

double HostBlock::shuffle(double x, int source) {
  const int index = fibres_->running;
  Fibres::Thread& thread = fibres_->threads[index];
  const int place = thread.shuffles++ % 2;
  thread.offered[place] = x;
  fibres_->wait_for(Fibres::Wait::kShuffle);
  return fibres_->threads[index / kWarp * kWarp + source].offered[place];
}

#else

const bool HostBlock::kHasFibres = false;

struct HostBlock::Fibres {};

HostBlock::HostBlock(int threads, Index shared_bytes, Index)
    : shared_(blocks(shared_bytes, sizeof(double))) {
  if (threads > 1) throw std::runtime_error("this platform cannot run whole blocks on the host");
}

// A team of one never waits.
void HostBlock::run(const std::function<void(int)>& body) { body(0); }
void HostBlock::barrier() {}
double HostBlock::shuffle(double x, int) { return x; }

#endif

HostBlock::~HostBlock() = default;

}  // namespace fsv
