"""The C law inside programs: in C and C++, included twice, beside other laws, and built wrongly."""

import ctypes
import itertools
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from ddjax.io.export.gains import export_gains
from tests.io.test_export import UNLIKE
from tests.io.test_law import unlike

COMPILERS = [
    pair for pair in [("gcc", "g++"), ("clang", "clang++")] if all(map(shutil.which, pair))
]
pytestmark = pytest.mark.skipif(not COMPILERS, reason="no compiler of C and C++ is installed")

WARNINGS = "-Werror -Wall -Wextra -pedantic -Wconversion -Wdouble-promotion -Wshadow -Wundef"
LANGUAGES = {
    "c": "-x c -std=c99 -Wmissing-prototypes -Wstrict-prototypes",
    "c++": "-x c++ -std=c++11 -Wold-style-cast -Wzero-as-null-pointer-constant",
}
# As Arduino builds a sketch: what is not used is thrown away.
LEAN = "-Os -ffunction-sections -fdata-sections" + " -Wl,--gc-sections" * (sys.platform == "linux")
DECLARE = "#define DDJAX_DECLARATIONS_ONLY\n"
DEFINE = "#undef DDJAX_DECLARATIONS_ONLY\n"
X, ERROR = np.array([1.0, 2.0, 3.0]), np.array([0.5, -1.0])


@pytest.fixture(autouse=True)
def beside_two_laws(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    export_gains(unlike(), "law.c")
    export_gains(UNLIKE, "plain.c")


def included(name, prefix=None):
    chosen = "" if prefix is None else f"#define DDJAX_PREFIX {prefix}\n"
    return f'#undef DDJAX_PREFIX\n{chosen}#include "{name}"\n'


def main(*prefixes):
    """Prints the first input of unit 0 in the second step of each law."""
    steps = (
        f"""{{
        {own}_real x[] = {{1, 2, 3}}, y[] = {{0, 1}}, r[] = {{0.5, 0}}, u[2];
        {own}_state state;
        {own}_start(&state, 0, 0, 0);
        for (int t = 0; t < 2; t++) {own}_step(&state, x, y, r, u);
        printf("%.17g ", (double)u[0]);
        }}"""
        for own in prefixes
    )
    return f"#include <stdio.h>\nint main(void) {{ {''.join(steps)} return 0; }}\n"


def second_command(law):
    n = law.padded.n
    change = law.gain[0] @ (X[:n] - law.fit.mean[0, :n])
    if law.integral_gain is not None:
        change = (
            change + law.integral_gain[0] @ (0.25 * ERROR) + law.pending_gain[0, :, 2:] @ change
        )
    return law.fit.mean[0, n] + change[0]


def build(*sources, flags="", compilers=None):
    """Compiles each (language, text) and links them. Returns the messages, if that fails."""
    c, cxx = compilers or COMPILERS[0]
    commands = []
    for k, (language, text) in enumerate(sources):
        Path(f"{k}.src").write_text(text)
        commands.append(f"{c} -x {language} {flags} -w -c {k}.src")
    commands.append(f"{cxx} {flags} -o program " + " ".join(f"{k}.o" for k in range(len(sources))))
    for command in commands:
        if (done := subprocess.run(command.split(), capture_output=True, text=True)).returncode:
            return done.stderr
    return None


def printed(*sources, **options):
    assert build(*sources, **options) is None
    return [float(word) for word in subprocess.check_output("./program").split()]


@pytest.mark.parametrize("compiler", [c for c, _ in COMPILERS])
@pytest.mark.parametrize("language", LANGUAGES)
def test_it_compiles_without_warnings(compiler, language):
    ways = ["", "-DDDJAX_REAL=float -O3", "-DDDJAX_PREFIX=left -O2", "-DDDJAX_DECLARATIONS_ONLY"]
    for name, way in itertools.product(("law.c", "plain.c"), ways):
        subprocess.run(
            f"{compiler} {LANGUAGES[language]} {WARNINGS} {way} -c {name}".split(), check=True
        )


@pytest.mark.parametrize(("caller", "law"), [("c", "c++"), ("c++", "c")])
@pytest.mark.parametrize("real", ["float", "double", "long double"])
def test_c_and_cpp_link_to_each_other(caller, law, real):
    text = f"#define DDJAX_REAL {real}\n" + included("law.c")
    found = printed((caller, DECLARE + text + main("ddjax")), (law, text), flags=LEAN)
    assert found == pytest.approx(
        [second_command(unlike())], rel=1e-5 if real == "float" else 1e-13
    )


@pytest.mark.parametrize("language", LANGUAGES)
@pytest.mark.parametrize("prefix", [None, "left"])
def test_it_can_be_included_again(language, prefix):
    once = included("law.c", prefix)
    for text in (once * 2, DECLARE + once * 2 + DEFINE + once, once + DECLARE + once):
        found = printed((language, text + main(prefix or "ddjax")), flags="-pedantic-errors")
        assert found == pytest.approx([second_command(unlike())], rel=1e-13)


@pytest.mark.parametrize("language", LANGUAGES)
@pytest.mark.parametrize("prefixes", [("left", "right"), (None, "right"), ("left", None)])
def test_two_laws_live_in_one_program(language, prefixes):
    first, second = map(included, ("law.c", "plain.c"), prefixes)
    calls = main(*(prefix or "ddjax" for prefix in prefixes))
    expected = pytest.approx([second_command(unlike()), second_command(UNLIKE)], rel=1e-13)
    assert printed((language, first + second + calls)) == expected
    apart = (language, DECLARE + first + second + calls), ("c", first), ("c", second)
    assert printed(*apart) == expected


def test_a_prefix_names_the_constants_whatever_macros_there_are():
    text = "#define N 7\n#define _P 8\n" + included("law.c", "left") + included("plain.c")
    names = "left_UNITS left_PERIOD left_DELAY left_INTEGRAL left_PENDING left_N left_P DDJAX_N"
    shown = "".join(f'printf("%g ", (double){name});' for name in names.split())
    found = printed(("c", f"#include <stdio.h>\n{text}int main(void) {{ {shown} }}"))
    assert found == [2, 0.25, 2, 1, 2, 3, 2, 2]


def test_two_laws_without_a_prefix_do_not_build():
    assert "ddjax_law" in build(("c", included("law.c") + included("plain.c") + main("ddjax")))
    assert "ddjax_" in build(("c", included("law.c") + main("ddjax")), ("c", included("plain.c")))


@pytest.mark.parametrize("compilers", COMPILERS)
@pytest.mark.parametrize("prefix", [None, "left"])
def test_another_real_does_not_link(compilers, prefix):
    own, law, single = prefix or "ddjax", included("law.c", prefix), "#define DDJAX_REAL float\n"
    failure = build(
        ("c++", DECLARE + law + main(own)), ("c", single + law), flags=LEAN, compilers=compilers
    )
    assert f"{own}_step_with_DDJAX_REAL_double" in failure
    reader = f"int main(void) {{ return {own}_laws[0].K[0][0] > 0; }}"
    failure = build(("c", single + DECLARE + law + reader), ("c", law), compilers=compilers)
    assert "_with_DDJAX_REAL_float" in failure


def test_a_shared_library_has_the_plain_names(tmp_path):
    flags = "-shared -fPIC -DDDJAX_REAL=float plain.c -o plain.so"
    subprocess.run([COMPILERS[0][0], *flags.split()], check=True)
    library, state = ctypes.CDLL(str(tmp_path / "plain.so")), ctypes.create_string_buffer(64)
    x, u = (ctypes.c_float * 3)(*X), (ctypes.c_float * 2)()
    assert library.ddjax_start(state, ctypes.c_long(0), None, None) == 0
    library.ddjax_step(state, x, None, None, u)
    library.ddjax_integrate(state, None, None)
    assert u[0] == pytest.approx(second_command(UNLIKE), rel=1e-5)
    assert ctypes.c_char_p.in_dll(library, "ddjax_laws").value.decode() == UNLIKE.names[0]
