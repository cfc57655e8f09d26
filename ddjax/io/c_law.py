"""The control law as a C file for a converter's processor."""

import textwrap
import zlib
from pathlib import Path
from string import Template

import numpy as np

from ddjax.io.files import PathLike
from ddjax.synthesis.law import control_law, gain_matrices, law_period, operating_points
from ddjax.synthesis.result import Design
from ddjax.synthesis.summary import assumptions, promises

_LONGEST_NAME = 200  # bytes, since C99 promises no long strings

_SOURCE = Template("""\
/* A digital controller for each unit of a network, in C99 without allocation.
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
 * USE
 * Each unit keeps one ddjax_state. All signals are in the log's physical units and order.
 * 1. Call ddjax_start with the unit's place in ddjax_laws. For a bumpless start, pass the present
 *    x and the u that acts now: the integrator is then set so that the first command is that u,
 *    as nearly as K_integral allows, and all pending commands are taken to be that u. A law
 *    without an integrator cannot avoid a bump. With null pointers, z = 0 and u = u0.
 * 2. Call ddjax_step once in each period. Its command must start to act DDJAX_DELAY periods after
 *    the sample, and be held for one period. This code does not delay it: your hardware does.
 * 3. If you limit u, the certificate does not hold while the limit acts. Keep z from winding up
 *    then, and put the limited u - u0 into the last DDJAX_M entries of any `pending`.
 *
 * Compile with -DDDJAX_REAL=float for single precision. To use this file as a header as well,
 * define DDJAX_DECLARATIONS_ONLY before you include it.
 */

#ifndef DDJAX_REAL
#define DDJAX_REAL double
#endif

#define DDJAX_UNITS $units
$period#define DDJAX_DELAY $delay /* periods from a sample to its command's effect */
#define DDJAX_INTEGRAL $integral /* whether the law has an integrator */
#define DDJAX_PENDING $pending /* how many earlier commands it feeds back */
#define DDJAX_N $n /* the most states, inputs and outputs of any unit */
#define DDJAX_M $m
#define DDJAX_P $p

typedef DDJAX_REAL ddjax_real;

typedef struct {
    const char *name;
    int n, m, p;
    ddjax_real x0[DDJAX_N], u0[DDJAX_M], K[DDJAX_M][DDJAX_N];
#if DDJAX_INTEGRAL
    ddjax_real K_integral[DDJAX_M][DDJAX_P], K_integral_inverse[DDJAX_P][DDJAX_M];
#endif
#if DDJAX_PENDING
    ddjax_real K_pending[DDJAX_M][DDJAX_PENDING * DDJAX_M];
#endif
} ddjax_law;

typedef struct {
    const ddjax_law *law;
    ddjax_real z[DDJAX_P];
#if DDJAX_PENDING
    ddjax_real pending[DDJAX_PENDING * DDJAX_M]; /* c - u0, oldest first */
#endif
} ddjax_state;

extern const ddjax_law ddjax_laws[DDJAX_UNITS];

/* Returns 0, or -1 if there is no such unit. */
int ddjax_start(ddjax_state *state, long unit, const ddjax_real *x, const ddjax_real *u);

/* Writes the command for the sample (x, y) and the set point r to u. Without an integrator,
 * y and r are not read. If y depends directly on this very command, pass a null pointer for y,
 * and call ddjax_integrate once y is measured. */
void ddjax_step(ddjax_state *state, const ddjax_real *x, const ddjax_real *y,
                const ddjax_real *r, ddjax_real *u);
void ddjax_integrate(ddjax_state *state, const ddjax_real *y, const ddjax_real *r);

#ifndef DDJAX_DECLARATIONS_ONLY

#define DDJAX_R(value) ((ddjax_real)(value))

const ddjax_law ddjax_laws[DDJAX_UNITS] = {
$table
};

/* Entry i of u - u0. */
static ddjax_real ddjax_feedback(const ddjax_state *state, const ddjax_real *x, int i)
{
    const ddjax_law *law = state->law;
    ddjax_real sum = 0;
    for (int j = 0; j < law->n; j++) sum += law->K[i][j] * (x[j] - law->x0[j]);
#if DDJAX_INTEGRAL
    for (int j = 0; j < law->p; j++) sum += law->K_integral[i][j] * state->z[j];
#endif
#if DDJAX_PENDING
    for (int j = 0; j < DDJAX_PENDING * DDJAX_M; j++)
        sum += law->K_pending[i][j] * state->pending[j];
#endif
    return sum;
}

int ddjax_start(ddjax_state *state, long unit, const ddjax_real *x, const ddjax_real *u)
{
    static const ddjax_state at_rest;
    if (unit < 0 || unit >= DDJAX_UNITS) return -1;
    *state = at_rest;
    state->law = &ddjax_laws[unit];
    if (!x || !u) return 0;
#if DDJAX_PENDING
    for (int k = 0; k < DDJAX_PENDING; k++)
        for (int i = 0; i < state->law->m; i++)
            state->pending[k * DDJAX_M + i] = u[i] - state->law->u0[i];
#endif
#if DDJAX_INTEGRAL
    ddjax_real bump[DDJAX_M] = {0};
    for (int i = 0; i < state->law->m; i++)
        bump[i] = u[i] - state->law->u0[i] - ddjax_feedback(state, x, i);
    for (int j = 0; j < state->law->p; j++)
        for (int i = 0; i < state->law->m; i++)
            state->z[j] += state->law->K_integral_inverse[j][i] * bump[i];
#endif
    return 0;
}

void ddjax_step(ddjax_state *state, const ddjax_real *x, const ddjax_real *y,
                const ddjax_real *r, ddjax_real *u)
{
    ddjax_real change[DDJAX_M] = {0};
    for (int i = 0; i < state->law->m; i++) change[i] = ddjax_feedback(state, x, i);
    for (int i = 0; i < state->law->m; i++) u[i] = state->law->u0[i] + change[i];
#if DDJAX_PENDING
    const int newest = (DDJAX_PENDING - 1) * DDJAX_M;
    for (int j = 0; j < newest; j++) state->pending[j] = state->pending[j + DDJAX_M];
    for (int i = 0; i < DDJAX_M; i++) state->pending[newest + i] = change[i];
#endif
    if (y) ddjax_integrate(state, y, r);
}

void ddjax_integrate(ddjax_state *state, const ddjax_real *y, const ddjax_real *r)
{
#if DDJAX_INTEGRAL
    for (int j = 0; j < state->law->p; j++) state->z[j] += DDJAX_R(DDJAX_PERIOD) * (r[j] - y[j]);
#else
    (void)state, (void)y, (void)r;
#endif
}

#endif
""")


def c_source(design: Design) -> bytes:
    """The file for a certified design of one network, in ASCII."""
    stated, period = design.specification, law_period(design)
    limits = "u never saturates, and rounding in the processor is negligible"
    timing = ["the law runs at the log's sampling period"] * (period is None)
    text = _SOURCE.substitute(
        design.padded._asdict(),
        law=_comment([control_law(design)], ""),
        promises=_comment(["the network is stable if all units run this law", *promises(design)]),
        assumptions=_comment([*assumptions(design), *timing, limits]),
        units=len(design.unit_names),
        period="" if period is None else f"#define DDJAX_PERIOD {period!r}\n",
        delay=stated.delay,
        integral=int(stated.integral),
        pending=stated.memory.pending,
        table="\n".join(_table(design)),
    )
    body = text.encode("ascii", "backslashreplace")
    return _stamp(body) + body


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


def _table(design: Design) -> list[str]:
    x0, u0 = operating_points(design)
    arrays = {"x0": x0, "u0": u0} | {key: K for key, (_, K) in gain_matrices(design).items()}
    if "K_integral" in arrays:
        arrays["K_integral_inverse"] = np.linalg.pinv(arrays["K_integral"])
    lines = []
    for i, (name, (n, m, p)) in enumerate(zip(design.unit_names, design.unit_sizes, strict=True)):
        lines.append(f"    [{i}] = {{.name = {_string(name)}, .n = {n}, .m = {m}, .p = {p},")
        lines += (f"        .{key} = {_braced(array[i])}," for key, array in arrays.items())
        lines.append("    },")
    return lines


def _braced(values: np.ndarray) -> str:
    if values.ndim == 0:
        return f"DDJAX_R({float(values)!r})"
    return "{" + ", ".join(map(_braced, values)) + "}"


def _string(name: str) -> str:
    """In UTF-8. Octal escapes end after three digits, and leave no quote, comment or trigraph."""
    codes = name.encode(errors="replace")[:_LONGEST_NAME]
    is_plain = (bytes([code]).isalnum() or code in b" _.-" for code in codes)
    parts = (chr(c) if plain else f"\\{c:03o}" for c, plain in zip(codes, is_plain, strict=True))
    return f'"{"".join(parts)}"'
