// Runs team and split kernels as a GPU would, with a thread for each member and real barriers, and
// compares them with the vector code. Every array has its exact size, for the sanitisers' sake.
#include <pthread.h>

#include <cstdio>
#include <cstring>
#include <deque>
#include <limits>
#include <random>
#include <thread>
#include <vector>

#include "core/base/grid.hpp"
#include "core/dynamic/filter.hpp"
#include "core/filtering/joint.hpp"
#include "core/mcmc/marginal.hpp"
#include "core/model/gaussian_likelihood.hpp"
#include "core/particles/conditional.hpp"
#include "core/particles/filter.hpp"
#include "core/particles/panic.hpp"
#include "core/variational/path.hpp"

using namespace fsv;
using Array = std::vector<double>;
using Lanes = Vector<double, 16>::type;

namespace {

// A team kernel has fewer blocks than tasks, so that a block reuses its memory.
constexpr Index kBlocks = 2, kDays = 37, kSeries = 5;
bool skip_barriers = false;
int failures = 0;

// The workspace starts as NaN, so that a read before a write shows.
Array workspace(Index size) { return Array(size, std::numeric_limits<double>::quiet_NaN()); }

// What the threads of one block share.
struct ThreadBlock {
  Array shared, offers;
  pthread_barrier_t whole, warps[kMostThreads / kWarp];

  explicit ThreadBlock(const Grid& grid)
      : shared(workspace(blocks(grid.shared_bytes, sizeof(double)))), offers(2 * grid.threads) {
    pthread_barrier_init(&whole, nullptr, grid.threads);
    for (auto& warp : warps) pthread_barrier_init(&warp, nullptr, kWarp);
  }
};

struct ThreadGpu {
  ThreadBlock* block;
  int thread;

  void barrier() const {
    if (!skip_barriers) pthread_barrier_wait(&block->whole);
  }

  // Shuffles take turns with two places, so each needs only one wait.
  template <class T>
  T shuffle(T x, int source) const {
    static thread_local int place = 0;
    place = 1 - place;
    block->offers[2 * thread + place] = x;
    pthread_barrier_wait(block->warps + thread / kWarp);
    return T(block->offers[2 * (thread / kWarp * kWarp + source) + place]);
  }

  void* shared() const { return block->shared.data(); }
};

template <class Kernel>
void run_as_grid(const Kernel& kernel) {
  Grid grid = grid_of(kernel, true);
  if (kIsTeamKernel<Kernel>) grid.workspace = (grid.blocks = kBlocks) * grid.scratch;
  Array memory = workspace(grid.workspace);
  std::deque<ThreadBlock> all_blocks;
  std::vector<std::thread> threads;
  for (Index index = 0; index < grid.blocks; ++index) {
    ThreadBlock* const block = &all_blocks.emplace_back(grid);
    for (int thread = 0; thread < grid.threads; ++thread) {
      threads.emplace_back([&, index, block, thread] {
        run_thread(kernel, grid, index, thread, ThreadGpu{block, thread}, memory.data());
      });
    }
  }
  for (auto& thread : threads) thread.join();
}

template <class Kernel>
void run_on_lanes(const Kernel& kernel) {
  Array memory = workspace(scratch_of(kernel, 1) * (kIsTeamKernel<Kernel> ? 1 : kWidth<Lanes>));
  const Scratch<Lanes> vectors{reinterpret_cast<Lanes*>(memory.data()), 1};
  for (Index task = 0; task < kernel.tasks(kWidth<Lanes>); ++task) {
    if constexpr (kIsTeamKernel<Kernel>) {
      kernel.template run<Lanes>(task, memory.data(), Solo{});
    } else if constexpr (kHasTeams<Kernel>) {
      kernel.template run<Lanes>(task, vectors, Solo{});
    } else {
      kernel.template run<Lanes>(task, vectors);
    }
  }
}

// `outputs` are the arrays that the kernel writes. They must change, and alike in both runs.
template <class Kernel>
void compare(const char* name, const Kernel& kernel, std::vector<Array*> outputs) {
  std::vector<Array> before, expected;
  for (Array* array : outputs) before.push_back(*array);
  run_on_lanes(kernel);
  for (std::size_t j = 0; j < outputs.size(); ++j) {
    expected.push_back(*outputs[j]);
    std::copy(before[j].begin(), before[j].end(), outputs[j]->begin());
  }
  run_as_grid(kernel);
  bool agrees = true;
  for (std::size_t j = 0; j < outputs.size(); ++j) {
    agrees &= expected[j] != before[j];
    for (std::size_t i = 0; i < expected[j].size(); ++i) {
      agrees &= std::fabs((*outputs[j])[i] - expected[j][i]) < 1e-9;
    }
  }
  std::printf("%s %s\n", name, agrees ? "agrees" : "DIFFERS");
  failures += !agrees;
}

Array noise(Index size, double mean = 0, double sd = 1) {
  static std::mt19937 generator;
  std::normal_distribution<double> normal(mean, sd);
  Array result(size);
  for (double& x : result) x = normal(generator);
  return result;
}

void check_particles() {
  Array y = noise(kDays * kSeries), initial{-1, -1, 0.5, -1, -1},
        tilts(kTiltTerms * kDays * kSeries);
  y[0] = y[17] = y.back() = std::numeric_limits<double>::quiet_NaN();
  y[52] = 20;
  const Array parameters{0,    0.3,  -0.2, 0,   0.1,   // mu
                         0.9,  0.95, 1,    0.5, 0.9,   // phi
                         0.3,  0.2,  0.4,  0,   0.5,   // sigma
                         1e16, 6,    1e16, 9,   7,     // nu
                         0,    -0.5, 0.7,  0,   -0.4,  // rho
                         0,    0,    0,    0.5, -1};   // skew
  const Series<double> series{kDays, kSeries, y.data(), parameters.data(), initial.data()};
  compare("fit_proposal", ProposalFit<double>{series, tilts.data()}, {&tilts});
  // One warp, then two, and neither a whole number of vectors.
  for (const Index count : {7, 41}) {
    const Particles<double> p{series, {}, count < 10 ? tilts.data() : nullptr, count, 0.9, {1, 2}};
    Array daily(kDailies * y.size()), h = noise(y.size(), 0, 0.3), omega = noise(y.size(), 1, 0.1);
    Array renewals(y.size());
    for (Index t = 0; t < kDays; ++t) h[t * kSeries + 3] = 0;
    compare("particle_filter", ParticleFilter<double>{p, daily.data(), nullptr}, {&daily});
    Array path((kDays + 1) * kSeries);
    compare("its path", ParticleFilter<double>{p, daily.data(), path.data()}, {&path});
    compare("conditional_smc",
            ConditionalSmc<double>{p, true, h.data(), omega.data(), renewals.data()},
            {&h, &omega, &renewals});
  }
}

// The last block of each has idle teams, and the last members have no days.
void check_split_kernels() {
  constexpr Index assets = 17, factors = 2, count = assets + factors, cells = kDays * count;
  const Array mu = noise(count), phi = noise(count, 0.7, 0.05), sigma = noise(count, 0.3, 0.05);
  const Array shift = noise(cells), precision = noise(cells, 1, 0.1), epsilon = noise(cells);
  const PathInputs<double> in{{{kDays, count, 1}}, mu.data(),        phi.data(),    sigma.data(),
                              shift.data(),        precision.data(), epsilon.data()};
  Array h(cells), ratio(count), mean(cells), variance(cells), B(cells), C(cells);
  compare("path_forward",
          PathForward<double>{in, h.data(), ratio.data(), mean.data(), variance.data(), B.data(),
                              C.data()},
          {&h, &ratio, &mean, &variance});
  Array of_mu(count), of_phi(count), of_sigma(count), of_shift(cells), of_precision(cells);
  compare("path_backward",
          PathBackward<double>{in, true, h.data(), B.data(), C.data(), shift.data(), mu.data(),
                               of_mu.data(), of_phi.data(), of_sigma.data(), of_shift.data(),
                               of_precision.data()},
          {&of_mu, &of_phi, &of_sigma, &of_shift, &of_precision});

  const Array y = noise(kDays * assets), loadings = noise(count * factors);
  const Panel<double> panel{kDays, assets, factors, y.data(), loadings.data(), h.data()};
  Array density(kDays), f(kDays * factors), root(kDays * factors * factors);
  compare("gaussian_forward",
          GaussianForward<double>{{panel}, density.data(), f.data(), root.data()},
          {&density, &f, &root});
  Array slope(cells), curvature(cells), of_y(y.size()), of_loadings(assets * factors);
  const Scores<double> scores{panel, slope.data(), curvature.data(), of_y.data(),
                              of_loadings.data()};
  compare("gaussian_backward", GaussianBackward<double>{scores, f.data(), root.data()},
          {&slope, &curvature, &of_y, &of_loadings});
}

void check_panics() {
  constexpr Index assets = 3, regimes = 4, sets = 3, particles = 41;
  Array y = noise(kDays * assets), cloud;
  y[4] = y.back() = std::numeric_limits<double>::quiet_NaN();
  const Array members{3, 3, 0, 3, 2, 3, 1, 2}, stay{0.9, 0.1, 0.6};
  // A stationary start, then one from the cloud that it ends in.
  for (const Index factors : {1, 2, 2}) {
    const Index size = sets * (2 * factors + regimes) * particles;
    const Array rows =
        noise(sets * assets * (PanicFilter<double>::kFirstLoading + factors), 1, 0.2);
    const Array process = noise(sets * kAr1Parameters * 2 * factors, 0.5, 0.1);
    Array daily(PanicFilter<double>::kDailyRows * kDays * sets);
    Array last(size), path(kDays * sets * 2 * factors), regime(sets, -1);
    const double* start = Index(cloud.size()) == size ? cloud.data() : nullptr;
    compare("panic_filter",
            PanicFilter<double>{
                {},          kDays,          assets,      factors, regimes,      2,
                sets,        particles,      0.8,         {1, 2},  y.data(),     members.data(),
                rows.data(), process.data(), stay.data(), start,   daily.data(), last.data(),
                path.data(), regime.data()},
            {&daily, &last, &path, &regime});
    cloud = last;
  }
}

void check_loadings() {
  constexpr Index chains = 3, assets = 4, factors = 2, count = assets + factors;
  Array y = noise(kDays * chains * count), weight = noise(y.size(), 1, 0.1), offset(y.size());
  Array rows = noise(chains * count * factors, 0.3, 0.1), design(rows.size());
  Array regressors(chains * kDays * factors), free(count * factors), shift(assets * factors);
  const Array precision(chains * assets * factors, 1);
  std::fill_n(free.begin() + 2, (assets - 1) * factors, 1);
  free[0] = 1;
  for (Index i = 0; i < Index(y.size()); ++i) y[i] *= i % count < assets;
  for (Index i = 0; i < Index(rows.size()); ++i) {
    const Index factor = i / factors % count - assets;
    if (factor >= 0) rows[i] = -double(factor == i % factors);
  }
  Chains<double> s{};
  s.days = kDays, s.chains = chains, s.assets = assets, s.factors = s.shared = factors;
  s.returns = y.data(), s.weight = weight.data(), s.offset = offset.data();
  s.regressors = regressors.data();
  compare("marginal_loadings",
          MarginalStep<double>{
              s, {}, free.data(), shift.data(), precision.data(), rows.data(), design.data()},
          {&rows, &design});
}

void check_panel_filters() {
  constexpr Index sets = 3, assets = 3, factors = 2, count = assets + factors,
                  processes = count + 1;
  constexpr Index particles = 80;
  Array y = noise(count * sets), parameters;
  std::fill_n(y.begin() + sets, sets, std::numeric_limits<double>::quiet_NaN());
  std::fill(y.begin() + assets * sets, y.end(), 0);
  for (const double typical : {0.1, 0.9, 0.3, 8.0, -0.4, -0.5}) {
    for (const double x : noise(processes * sets, 1, 0.02)) parameters.push_back(typical * x);
  }
  const PanelDay<double> day{sets,      count,  factors,  assets,
                             particles, {1, 2}, y.data(), parameters.data()};
  const Array augmented_loadings = noise(sets * count * factors);
  const Array belief = noise(kBeliefRows * processes * sets, 0.3, 0.05);
  Array filtered(kFiltereds * processes * sets), scores(kFilterScores * sets), values(y.size());
  compare("fast_filter",
          FastFilter<double>{day, augmented_loadings.data(), belief.data(), filtered.data(),
                             scores.data()},
          {&filtered, &scores});
  const Array cloud = noise(sets * processes * particles);
  Array last(cloud.size()), next(cloud.size());
  compare("joint_filter",
          JointFilter<double>{day,
                              {},
                              augmented_loadings.data(),
                              cloud.data(),
                              last.data(),
                              next.data(),
                              values.data(),
                              scores.data()},
          {&last, &next, &values, &scores});
}

// With more columns than a warp has threads.
void check_dynamic_filter() {
  using namespace dynamic;
  constexpr Index windows = 3, days = 2, assets = 31, factors = 5, draws = 2;
  constexpr Index columns = assets + factors + 1, rows = kMomentRows + 2 * factors;
  Array y = noise(windows * days * assets);
  y[3] = y.back() = std::numeric_limits<double>::quiet_NaN();
  const Array parameters = noise(windows * kParameterRows * columns, 0.2, 0.01);
  const Array first = noise(windows * rows * columns, 0.05, 0.002);
  const Array draws_noise = noise(days * draws * (factors + 1));
  const Windows<double> given{
      {}, windows, days, assets, factors, draws, y.data(), parameters.data(), draws_noise.data()};
  Array density(windows * days), effective(density), last(first.size());
  Array beliefs(days * first.size()), figures(windows * days * kFigureRows * columns);
  compare("dynamic_forward",
          DynamicForward<double>{given, days, days, first.data(), density.data(), effective.data(),
                                 last.data(), beliefs.data(), figures.data()},
          {&density, &effective, &last, &beliefs, &figures});

  const Array of_density = noise(density.size()), of_last = noise(last.size());
  Array of_returns(y.size()), of_parameters(parameters.size()), of_first(first.size());
  compare("dynamic_backward",
          DynamicBackward<double>{given, beliefs.data(), of_density.data(), of_last.data(),
                                  of_returns.data(), of_parameters.data(), of_first.data()},
          {&of_returns, &of_parameters, &of_first});
}

}  // namespace

int main(int count, char** arguments) {
  skip_barriers = count > 1 && !std::strcmp(arguments[1], "--skip-barriers");
  check_particles();
  check_split_kernels();
  check_panics();
  check_loadings();
  check_panel_filters();
  check_dynamic_filter();
  return failures;
}
