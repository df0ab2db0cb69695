// Binds the kernel to XLA. Nothing else here knows of XLA. native.py is the only caller.

#include "tasks.h"
#include "xla/ffi/api/ffi.h"

namespace gabp {
namespace {

namespace ffi = xla::ffi;

// Waking a thread takes about as long as this many entries take to solve with.
constexpr Index kEntriesPerThread = Index{1} << 16;

// The batch's axes for a cursor: first those along which the matrix stays the same.
std::vector<BatchCursor::Axis> find_axes(ffi::RemainingArgs operands,
                                         ffi::Span<const Index> batch) {
  std::vector<BatchCursor::Axis> axes;
  BatchCursor::Offsets strides;
  strides.fill(1);
  for (auto axis = static_cast<Index>(batch.size()) - 1; axis >= 0; --axis) {
    BatchCursor::Axis walked{batch[axis], {}};
    for (int k = 0; k <= kOperands; ++k) {
      const Index own =
          k < kOperands ? operands.get<ffi::AnyBuffer>(k)->dimensions()[axis] : batch[axis];
      walked.strides[k] = own > 1 ? strides[k] : 0;
      strides[k] *= own;
    }
    if (walked.size > 1) axes.push_back(walked);
  }
  std::stable_partition(axes.begin(), axes.end(), [](const BatchCursor::Axis& axis) {
    return axis.strides[kMatrix] == 0 && axis.strides[kRidge] == 0;
  });
  return axes;
}

template <class AnyWorker>
void work(const Call& call, const BatchCursor& cursor, Crew& crew) {
  AnyWorker worker(call, cursor);
  for (Index first = 0, last = 0; crew.take(first, last);) worker.run(first, last);
}

auto* work_for(ffi::DataType type, const Call& call) {
  if (call.refits > 0) return type == ffi::F32 ? work<SiteWorker<float>> : work<SiteWorker<double>>;
  if (type == ffi::F32) return work<Worker<float, false>>;
  if (type == ffi::F64) return work<Worker<double, false>>;
  return type == ffi::C64 ? work<Worker<float, true>> : work<Worker<double, true>>;
}

ffi::Error solve(ffi::ThreadPool pool, ffi::RemainingArgs operands, ffi::RemainingRets outputs,
                 ffi::Dictionary options) try {
  const auto flag = [&](std::string_view name) { return *options.get<bool>(name); };
  const ffi::AnyBuffer matrix = *operands.get<ffi::AnyBuffer>(kMatrix),
                       x = **outputs.get<ffi::AnyBuffer>(kX);
  const std::size_t rank = x.dimensions().size() - 1;
  const Storage storage = matrix.element_type() == x.element_type() ? Storage::kWorking
                          : matrix.element_type() == ffi::S8        ? Storage::kInt8
                                                                    : Storage::kReal;
  Call call{{matrix.dimensions()[rank], matrix.dimensions()[rank + 1], flag("normal"),
             flag("observed"), flag("adjoint"), flag("formed"), flag("shared"), flag("sweep"),
             flag("eliminate"), outputs.size() > kGain},
            storage,
            flag("has_guess"),
            *options.get<Index>("bits_per_symbol"),
            flag("exact_llr"),
            *options.get<Index>("refits"),
            {},
            {}};
  for (int k = 0; k < kOperands; ++k)
    call.operands[k] = operands.get<ffi::AnyBuffer>(k)->untyped_data();
  for (std::size_t k = 0; k < outputs.size(); ++k)
    call.outputs[k] = (*outputs.get<ffi::AnyBuffer>(k))->untyped_data();

  const BatchCursor cursor(find_axes(operands, {x.dimensions().begin(), rank}));
  const Index frames = static_cast<Index>(x.element_count()) / call.plan.columns;
  const Index worthwhile =
      ceil_div(kEntriesPerThread, (call.plan.rows * call.plan.columns + 256) * (1 + call.refits));
  const Index threads = std::max<Index>(std::min(frames / worthwhile, pool.num_threads()), 1);
  const auto crew = std::make_shared<Crew>(
      frames, threads, ceil_div(worthwhile, 4),
      [&, run = work_for(x.element_type(), call)](Crew& self) { run(call, cursor, self); });
  try {
    for (Index helper = 1; helper < threads; ++helper) pool.Schedule([crew] { crew->help(); });
  } catch (const std::bad_alloc&) {  // NOLINT(bugprone-empty-catch): this thread does it all.
  }
  if (!crew->lead()) throw std::bad_alloc();
  return ffi::Error::Success();
} catch (const std::bad_alloc&) {
  return {ffi::ErrorCode::kResourceExhausted,
          "jaxgabp: out of memory for the kernel's copy of one matrix on each thread"};
}

}  // namespace
}  // namespace gabp

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(
    jaxgabp_solve, gabp::solve,
    xla::ffi::Ffi::Bind().Ctx<xla::ffi::ThreadPool>().RemainingArgs().RemainingRets().Attrs());

// A digest of the sources that this was built from, so that a stale build is never used.
extern "C" std::uint64_t jaxgabp_source_digest() { return JAXGABP_DIGEST; }

// How many of the instruction sets in library.py this machine runs. Ask the portable build.
extern "C" int jaxgabp_instruction_sets() {
#if defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 1;
  const bool wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
                    __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw");
  return wide ? 3 : 2;
#else
  return 1;
#endif
}

#pragma GCC visibility pop
