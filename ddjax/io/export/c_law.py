"""The control law as a C file for a converter's processor."""

import re
import textwrap
import zlib
from pathlib import Path
from string import Template

import numpy as np

from ddjax.explain.assumptions import assumptions, control_law, promises
from ddjax.explain.summary import check_line
from ddjax.io.export.c_statements import Statements, real
from ddjax.io.files import PathLike
from ddjax.laws.law import Law
from ddjax.laws.parts import INTEGRAL, PENDING
from ddjax.synthesis.law import exported_law, input_ranges, law_period, operating_points
from ddjax.synthesis.result import Design
from ddjax.version import VERSION

_LONGEST_NAME = 200  # bytes, since C99 promises no long strings
# What a prefix renames, apart from the constants.
_NAMES = ("real", "law", "state", "laws", "start", "step", "integrate", "feedback")
_HUGE = 3e38  # stands for infinity, which C can only name with a header
_NO_LINE = "%nothing"
_OPTIONAL = re.compile(r"^%if (\w+)\n(.*?)^%end\n", re.MULTILINE | re.DOTALL)

# The lines from `%if part` to `%end` are written only for a law that has this part.
_SOURCE = Template("""\
/* A digital controller for each unit of a network, in C99 or C++11 without allocation.
 * It was exported by ddjax $version.
 *
 * THE LAW
$law
 *
 * WHAT IS CERTIFIED
$promises
 *
 * WHAT THE CERTIFICATE ASSUMES
$assumptions
 *
$check
 *
 * USE
 * Each unit keeps one ddjax_state. All signals are in the log's physical units and order.
 * 1. Call ddjax_start with the unit's place in ddjax_laws. For a bumpless start, pass the present
 *    x and the u that acts now: the integrator is then set so that the first command is that u,
 *    as nearly as K_integral allows. All else that the law remembers is set as if x and u had
 *    long been constant. A law without an integrator cannot avoid a bump. With null pointers,
 *    z = 0, and x and u are taken to have been x0 and u0.
 * 2. Call ddjax_step once in each period. Its command must start to act DDJAX_DELAY periods after
 *    the sample, and be held for one period. This code does not delay it: your hardware does.
%if limits
 * 3. ddjax_step clamps u between u_low and u_high, where 3e38 stands for no limit. The law then
 *    remembers the clamped u, and an integrator stops while it would push u further out. The
 *    certificate does not hold while a limit acts.
%end
%if no_limits
 * 3. If you limit u, the certificate does not hold while the limit acts, and this law may wind up.
 *    Design it with --input-range, and it clamps u itself without that.
%end
 *
 * BUILDING
 * Compile this file, or include it in one file of your program. Other files, in C or C++, define
 * DDJAX_DECLARATIONS_ONLY and then include it. Two more macros must be alike in all these files:
 * - DDJAX_REAL is the type of the numbers: double, or float with -DDDJAX_REAL=float. If the linker
 *   misses a name like ddjax_step_with_DDJAX_REAL_float, the law was built with another type.
 * - DDJAX_PREFIX tells several laws apart. With -DDDJAX_PREFIX=left, ddjax_step is left_step,
 *   DDJAX_N is left_N, and so on. Undefine it before you define it for the next law.
 */

#ifndef DDJAX_REAL
#define DDJAX_REAL double
#endif

#ifdef __cplusplus
#define DDJAX_R(value) (static_cast<ddjax_real>(value))
extern "C" {
#else
#define DDJAX_R(value) ((ddjax_real)(value))
#endif

/* DDJAX_NAME adds the prefix to a name, and DDJAX_TYPED adds DDJAX_REAL as one word. */
#define DDJAX_PASTE(a, b) a##b
#define DDJAX_JOIN(a, b) DDJAX_PASTE(a, b)
#define DDJAX_JOIN_VERBATIM(a, b, nothing) DDJAX_PASTE(a, b##nothing)
#define DDJAX_NAME(name) DDJAX_JOIN_VERBATIM(DDJAX_PREFIX, _##name, )
#define DDJAX_FIRST(a, ...) a
#define DDJAX_CALL(macro, arguments) macro arguments
#define DDJAX_REAL_long DDJAX_REAL_long_double,
#define DDJAX_WORD DDJAX_CALL(DDJAX_FIRST, (DDJAX_JOIN(DDJAX_REAL_, DDJAX_REAL), 0))
#define DDJAX_TYPED(name) DDJAX_JOIN(DDJAX_JOIN(name, _with_), DDJAX_WORD)

#ifdef DDJAX_PREFIX
$renaming
#endif

#ifndef DDJAX_DECLARED_$guard
#define DDJAX_DECLARED_$guard

#ifndef DDJAX_PREFIX
#define DDJAX_UNITS $units
%if period
#define DDJAX_PERIOD $period
%end
#define DDJAX_DELAY $delay /* periods from a sample to its command's effect */
#define DDJAX_INTEGRAL $integral /* whether the law has an integrator */
#define DDJAX_PENDING $pending /* how many earlier commands it feeds back */
#define DDJAX_N $n /* the most states, inputs and outputs of any unit */
#define DDJAX_M $m
#define DDJAX_P $p
#else
enum {
    DDJAX_NAME(UNITS) = $units,
    DDJAX_NAME(DELAY) = $delay,
    DDJAX_NAME(INTEGRAL) = $integral,
    DDJAX_NAME(PENDING) = $pending,
    DDJAX_NAME(N) = $n,
    DDJAX_NAME(M) = $m,
    DDJAX_NAME(P) = $p
};
%if period
extern const double DDJAX_NAME(PERIOD);
%end
#endif

typedef DDJAX_REAL ddjax_real;

typedef struct {
    const char *name;
    int n, m, p;
    ddjax_real x0[$n], u0[$m], K[$m][$n];
%if integral
    ddjax_real K_integral[$m][$p], K_integral_inverse[$p][$m];
%end
$gain_members
%if limits
    ddjax_real u_low[$m], u_high[$m];
%end
%if coefficients
    ddjax_real a[$coefficients]; /* the coefficients of the filters */
%end
} ddjax_law;

typedef struct {
    const ddjax_law *law;
    ddjax_real z[$p];
$state_members
%if limits
    int clamped[$m]; /* 1 if the last command was above u_high, and -1 if below u_low */
%end
} ddjax_state;

extern const ddjax_law ddjax_laws[$units];

/* A file that only declares the law reaches it by names that hold DDJAX_REAL. Where compiler and
 * linker can be told to, they keep those names even if that file calls nothing. */
#ifndef DDJAX_DECLARATIONS_ONLY
#define DDJAX_API
#elif !defined __GNUC__
#define DDJAX_API static inline
#elif defined __ELF__ && (__GNUC__ >= 11 || (defined __clang__ && __clang_major__ >= 13))
#define DDJAX_API static inline __attribute__((used, retain))
#else
#define DDJAX_API static inline __attribute__((used))
#endif
#ifdef __GNUC__
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wattributes"
#endif

/* Returns 0, or -1 if there is no such unit. */
DDJAX_API int ddjax_start(ddjax_state *state, long unit, const ddjax_real *x, const ddjax_real *u);

/* Writes the command for the sample (x, y) and the set point r to u. Without an integrator,
 * y and r are not read. If y depends directly on this very command, pass a null pointer for y,
 * and call ddjax_integrate once y is measured. */
DDJAX_API void ddjax_step(ddjax_state *state, const ddjax_real *x, const ddjax_real *y,
                          const ddjax_real *r, ddjax_real *u);
DDJAX_API void ddjax_integrate(ddjax_state *state, const ddjax_real *y, const ddjax_real *r);

int DDJAX_TYPED(ddjax_start)(ddjax_state *, long, const ddjax_real *, const ddjax_real *);
void DDJAX_TYPED(ddjax_step)(ddjax_state *, const ddjax_real *, const ddjax_real *,
                             const ddjax_real *, ddjax_real *);
void DDJAX_TYPED(ddjax_integrate)(ddjax_state *, const ddjax_real *, const ddjax_real *);

DDJAX_API int ddjax_start(ddjax_state *state, long unit, const ddjax_real *x, const ddjax_real *u)
{
    return DDJAX_TYPED(ddjax_start)(state, unit, x, u);
}

DDJAX_API void ddjax_step(ddjax_state *state, const ddjax_real *x, const ddjax_real *y,
                          const ddjax_real *r, ddjax_real *u)
{
    DDJAX_TYPED(ddjax_step)(state, x, y, r, u);
}

DDJAX_API void ddjax_integrate(ddjax_state *state, const ddjax_real *y, const ddjax_real *r)
{
    DDJAX_TYPED(ddjax_integrate)(state, y, r);
}

#ifdef __GNUC__
#pragma GCC diagnostic pop
#endif
#undef DDJAX_API
#endif

#if !defined DDJAX_DECLARATIONS_ONLY && !defined DDJAX_DEFINED_$guard
#define DDJAX_DEFINED_$guard

%if period
#ifdef DDJAX_PREFIX
const double DDJAX_NAME(PERIOD) = $period;
#endif

%end
const ddjax_law ddjax_laws[$units] = {
$table
};

/* Entry i of u - u0. */
static ddjax_real ddjax_feedback(const ddjax_state *state, const ddjax_real *x, int i)
{
    const ddjax_law *law = state->law;
    ddjax_real sum = 0;
    for (int j = 0; j < law->n; j++) sum += law->K[i][j] * (x[j] - law->x0[j]);
$feedback
    return sum;
}

int DDJAX_TYPED(ddjax_start)(ddjax_state *state, long unit, const ddjax_real *x,
                             const ddjax_real *u)
{
    if (unit < 0 || unit >= $units) return -1;
    const ddjax_law *law = state->law = &ddjax_laws[unit];
$clear
    if (!x || !u) return 0;
    ddjax_real du[$m] = {0};
    for (int i = 0; i < law->m; i++) du[i] = u[i] - law->u0[i];
$rest
%if integral
    for (int i = 0; i < law->m; i++) du[i] -= ddjax_feedback(state, x, i);
    for (int j = 0; j < law->p; j++)
        for (int i = 0; i < law->m; i++) state->z[j] += law->K_integral_inverse[j][i] * du[i];
%end
%if no_integral
    (void)du;
%end
    return 0;
}

void DDJAX_TYPED(ddjax_step)(ddjax_state *state, const ddjax_real *x, const ddjax_real *y,
                             const ddjax_real *r, ddjax_real *u)
{
    const ddjax_law *law = state->law;
    ddjax_real du[$m] = {0};
    for (int i = 0; i < law->m; i++) du[i] = ddjax_feedback(state, x, i);
%if no_limits
$step
    for (int i = 0; i < law->m; i++) u[i] = law->u0[i] + du[i];
%end
%if limits
    ddjax_real sent[$m] = {0};
    for (int i = 0; i < law->m; i++) {
        const ddjax_real wanted = law->u0[i] + du[i], low = law->u_low[i], high = law->u_high[i];
        state->clamped[i] = (wanted > high) - (wanted < low);
        sent[i] = wanted > high ? high : wanted < low ? low : wanted;
        if (state->clamped[i]) du[i] = sent[i] - law->u0[i];
    }
$step
    for (int i = 0; i < law->m; i++) u[i] = sent[i];
%end
    if (y) ddjax_integrate(state, y, r);
}

void DDJAX_TYPED(ddjax_integrate)(ddjax_state *state, const ddjax_real *y, const ddjax_real *r)
{
%if integral
    const ddjax_law *law = state->law;
    ddjax_real error[$p] = {0};
    for (int j = 0; j < law->p; j++) error[j] = y[j] - r[j];
%end
%if anti_windup
    for (int j = 0; j < law->p; j++)
        for (int i = 0; i < law->m; i++)
            if (DDJAX_R(state->clamped[i]) * law->K_integral[i][j] * error[j] < 0) error[j] = 0;
%end
$integrate
%if no_integral
    (void)state, (void)y, (void)r;
%end
}

#endif

#ifdef DDJAX_PREFIX
$restoring
#endif

#ifdef __cplusplus
}
#endif
""")


def c_source(design: Design) -> bytes:
    """The file for a certified design of one network, in ASCII."""
    law, period = exported_law(design), law_period(design)
    code, (n, m, p) = Statements(law), design.padded
    integral, limits = INTEGRAL in law.gains, law.input_range is not None
    exact = "u never saturates, and " * (not limits) + "rounding in the processor is negligible"
    timing = ["the law runs at the log's sampling period"] * (period is None)
    fields = dict(
        design.padded._asdict(),
        law=_comment([control_law(design)], ""),
        promises=_comment(["the network is stable if all units run this law", *promises(design)]),
        assumptions=_comment([*assumptions(design), *timing, exact]),
        check=_comment([check_line(design.check)], ""),
        units=len(design.unit_names),
        period=period,
        delay=law.delay,
        integral=int(integral),
        pending=code.widths.get(PENDING, 0) // m,
        coefficients=len(code.table),
        table="\n".join(_table(design, law, code)),
    )
    kept = {part: width for part, width in code.widths.items() if part != INTEGRAL}
    gains = {part: width for part, width in code.widths.items() if part in law.gains}
    cleared = {"z": p} | {part.state: width for part, width in kept.items()}
    lines = {
        "gain_members": [
            f"    ddjax_real {part.key}[{m}][{gains[part]}];" for part in kept if part in gains
        ],
        "state_members": [
            f"    ddjax_real {part.state}[{width}]; /* {part.holds} */"
            for part, width in kept.items()
        ],
        "feedback": [
            f"    for (int j = 0; j < {width}; j++) "
            f"sum += law->{part.key}[i][j] * state->{part.state}[j];"
            for part, width in gains.items()
        ],
        "clear": [
            f"    for (int j = 0; j < {width}; j++) state->{name}[j] = 0;"
            for name, width in (cleared | ({"clamped": m} if limits else {})).items()
        ],
        "rest": _with_locals(code.rest, n),
        "step": _with_locals(code.step, n),
        "integrate": _with_locals(code.integrate, n),
    }
    fields |= {name: "\n".join(part) or _NO_LINE for name, part in lines.items()}
    has = {"period": period, "integral": integral, "limits": limits, "coefficients": code.table}
    has |= {f"no_{name}": not present for name, present in has.items()}
    has["anti_windup"] = integral and limits
    text = _SOURCE.substitute(
        fields,
        version=VERSION,
        guard=f"{zlib.crc32(ascii(fields).encode()):08X}",  # so that no law hides another
        renaming="\n".join(f"#define ddjax_{name} DDJAX_NAME({name})" for name in _NAMES),
        restoring="\n".join(f"#undef ddjax_{name}" for name in _NAMES),
    )
    text = _OPTIONAL.sub(lambda part: part[2] if has[part[1]] else "", text)
    text = text.replace(f"{_NO_LINE}\n", "")
    body = text.encode("ascii", "backslashreplace")
    return _stamp(body) + body


def _with_locals(statements: list[str], n: int) -> list[str]:
    """A variable that nothing reads would draw a warning."""
    definitions = {
        "dx[": f"    ddjax_real dx[{n}] = {{0}};\n"
        "    for (int j = 0; j < law->n; j++) dx[j] = x[j] - law->x0[j];",
        "old.": "    const ddjax_state old = *state;",
    }
    text = "".join(statements)
    return [*(lines for name, lines in definitions.items() if name in text), *statements]


def is_replaceable(path: PathLike) -> bool:
    """Whether there is no such file, or one that ddjax wrote and nobody has edited."""
    file = Path(path)
    if not file.is_file():
        return not (file.exists() or file.is_symlink())
    try:
        first, end, body = file.read_bytes().partition(b"\n")
    except OSError:
        return False
    return first + end == _stamp(body)


def _stamp(body: bytes) -> bytes:
    return f"/* Written by ddjax, with the checksum {zlib.crc32(body):08x}. */\n".encode()


def _comment(paragraphs: list[str], bullet: str = "- ") -> str:
    wrapper = textwrap.TextWrapper(98, f" * {bullet}", " * " + " " * len(bullet))
    harmless = (text.replace("*", "x").replace("?", "") for text in paragraphs)
    return "\n".join(map(wrapper.fill, harmless))


def _table(design: Design, law: Law, code: Statements) -> list[str]:
    """In the order of ddjax_law's members, since C++11 cannot name them."""
    x0, u0 = operating_points(design)
    arrays = {"x0": x0, "u0": u0}
    for part, gain in law.gains.items():
        arrays[part.key] = gain
        if part == INTEGRAL:
            arrays["K_integral_inverse"] = np.linalg.pinv(gain)
    if (ends := input_ranges(design)) is not None:
        arrays["u_low"], arrays["u_high"] = np.moveaxis(ends.clip(-_HUGE, _HUGE), -1, 0)
    if code.table:
        arrays["a"] = np.transpose(code.table)
    lines = []
    for i, (name, (n, m, p)) in enumerate(zip(design.unit_names, design.unit_sizes, strict=True)):
        lines.append(f"    /* {i} */ {{{_string(name)}, {n}, {m}, {p},")
        lines += (f"        /* {key} */ {_braced(array[i])}," for key, array in arrays.items())
        lines.append("    },")
    return lines


def _braced(values: np.ndarray) -> str:
    if values.ndim == 0:
        return real(values)
    return "{" + ", ".join(map(_braced, values)) + "}"


def _string(name: str) -> str:
    """In UTF-8. Octal escapes end after three digits, and leave no quote, comment or trigraph."""
    codes = name.encode(errors="replace")[:_LONGEST_NAME]
    is_plain = (bytes([code]).isalnum() or code in b" _.-" for code in codes)
    parts = (chr(c) if plain else f"\\{c:03o}" for c, plain in zip(codes, is_plain, strict=True))
    return f'"{"".join(parts)}"'
