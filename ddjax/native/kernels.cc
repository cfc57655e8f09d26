// Compiled once for each instruction set, with DDJAX_ISA naming a namespace and DDJAX_LANES its
// width.
#include "check.h"
#include "interior_point.h"
#include "regression.h"
#include "threefry.h"
#include "windows.h"

namespace ddjax {

const Kernels DDJAX_KERNELS = {
    DDJAX_NAME,
    DDJAX_LANES,
    [](const SolveJob& job, Queue& queue) { DDJAX_ISA::InteriorPoint(job, queue).run(); },
    DDJAX_ISA::check,
    [](const RegressJob& job, Queue& queue) { DDJAX_ISA::Regression(job).run(queue); },
    [](const WindowJob& job, Queue& queue) { DDJAX_ISA::WindowSums(job).run(queue); },
    DDJAX_ISA::threefry,
};

}  // namespace ddjax
