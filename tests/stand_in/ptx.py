"""Turns the PTX that NVIDIA's compiler wrote into a library for this CPU, by way of C.

Approximate instructions are made truly so.
A device's addresses have the bit ``DEVICE`` set. So the host cannot follow one, and a kernel that
follows one of the host's is caught. Each run also counts its instructions and its traffic.
"""

import ctypes
import re
from pathlib import Path
from typing import NamedTuple

from tests.stand_in import shared_library

DEVICE = 1 << 62
_FLAGS = "-O1 -w -fwrapv -fno-strict-aliasing -ffp-contract=off -fno-math-errno -march=native"
_PRELUDE = f"""
#include <math.h>
#include <stdint.h>
#define DEVICE {DEVICE}ULL
#define QUICK static inline __attribute__((always_inline))
typedef struct {{
  uint64_t instructions, float64, bytes, strays, thread, block, threads, blocks, first, span;
}} Run;
static uint64_t meet(Run* run, uint64_t value, uint64_t from);
QUICK double real64(uint64_t bits) {{ return (union {{ uint64_t a; double b; }}){{bits}}.b; }}
QUICK float real32(uint32_t bits) {{ return (union {{ uint32_t a; float b; }}){{bits}}.b; }}
QUICK uint64_t bits64(double x) {{ return (union {{ double a; uint64_t b; }}){{x}}.b; }}
QUICK uint32_t bits32(float x) {{ return x != x ? 0x7fffffff : (union {{ float a; uint32_t b; }}){{x}}.b; }}
#define HOST(address, size) \\
  (strays |= ~(address), bytes += ((address) - first < span) * size, (address) & ~DEVICE)
"""
_SPECIAL = {"%tid.x": "thread", "%ctaid.x": "block", "%ntid.x": "threads", "%nctaid.x": "blocks"}
_SIGNS = dict(zip(["add", "sub", "mul", "div", "rem", "and", "or", "xor"], "+-*/%&|^", strict=True))
_ORDERS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_ORDERS |= {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}
_ROUNDINGS = {"rzi": "trunc", "rmi": "floor", "rpi": "ceil", "rni": "rint"}
_FUNCTION = re.compile(
    r"^[.\w ]*\.(?P<kind>func|entry)\s+(?:\((?P<result>[^)]*)\)\s*)?(?P<name>[\w$]+)\s*"
    r"\((?P<parameters>[^)]*)\)(?P<directives>[^{;]*)\{",
    re.M,
)
_CONSTANTS = re.compile(r"^\.(?:global|const) .*?\.b8 (\S+)\[(\d+)\](?: = (\{.*?\}))?;", re.M)


class Counts(NamedTuple):
    instructions: int
    float64: int  # a division counts as the ten that it becomes
    bytes: int  # read or written in the kernel's first array. All threads share what else they read


class Kernel(NamedTuple):
    sizes: list  # of its arguments, in bytes
    most_threads: int  # in a block


def _c(name):
    return re.sub(r"[$%.]", "_", name)


def _bits(kind):
    return 8 if kind == "pred" else int(kind[1:])


def _type(kind):
    if kind[0] == "f":
        return {"f32": "float", "f64": "double"}[kind]
    return f"{'u' * (kind[0] != 's')}int{_bits(kind)}_t"


def _word(operand):
    """An operand's bits."""
    if operand in _SPECIAL:
        return f"run->{_SPECIAL[operand]}"
    if operand[:2] in ("0d", "0f"):
        return f"0x{operand[2:]}ULL"
    if operand[0] == "!":
        return "!" + _word(operand[1:])
    if operand[0] == "-" or operand[0].isdigit():
        return f"{int(operand.rstrip('U'), 0) % 2**64}ULL"
    return _c(operand)


def _members(operand):
    return operand.strip("{}").replace(",", " ").split()


class _Instruction:
    """Each method that is named after operations returns their C."""

    def __init__(self, text, symbols):
        self.text, self.symbols, (name, _, self.rest) = text, symbols, text.partition(" ")
        self.op, *self.flags = name.split(".")
        self.kind = self.flags[-1] if self.flags else ""
        self.args = re.findall(r"\{.*?\}|\[.*?\]|[^,\s]+", self.rest)
        self.real, self.suffix = self.kind[:1] == "f", "f" * (self.kind == "f32")

    def counts(self):
        computes = self.op not in ("ld", "st", "mov", "selp", "neg", "abs", "copysign")
        weight = 10 if self.op in ("div", "rcp", "sqrt") else 1
        return Counts(1, weight * (computes and "f64" in self.flags), 0)

    def source(self):
        if "approx" in self.flags:
            return self._approximately()
        if {"ftz", "full", "sat"} & {*self.flags}:
            raise NotImplementedError(self.text)
        return getattr(self, f"_{self.op}", self._arithmetic)()

    def value(self, number, kind=None):
        kind, word = kind or self.kind, _word(self.args[number])
        return f"real{kind[1:]}({word})" if kind[0] == "f" else f"(({_type(kind)}){word})"

    def result(self, value, kind=None):
        kind = kind or self.kind
        cast = f"bits{kind[1:]}" if kind[0] == "f" else f"({_type(kind)})"
        return f"{_c(self.args[0])} = {cast}({value});"

    def _pointer(self, operand):
        base, _, offset = operand[1:-1].partition("+")
        address = f"(uint64_t){_c(base)} + ({offset or 0})"
        kind = _type(self.kind.replace("f", "u"))
        size = _bits(self.kind) // 8 * (4 if "v4" in self.flags else 1 + ("v2" in self.flags))
        where = address if base in self.symbols else f"HOST({address}, {size})"
        return f"(({'volatile ' * ('volatile' in self.flags)}{kind}*)({where}))"

    def _ld(self):
        pointer, names = self._pointer(self.args[1]), _members(self.args[0])
        loads = (f"{_c(name)} = from[{k}];" for k, name in enumerate(names) if name != "_")
        return f"__auto_type from = {pointer};" + "".join(loads)

    def _st(self):
        pointer, names = self._pointer(self.args[0]), _members(self.args[1])
        stores = (f"to[{k}] = {_word(name)};" for k, name in enumerate(names))
        return f"__auto_type to = {pointer};" + "".join(stores)

    def _mov(self):
        to, source = self.args
        if "{" not in self.rest:
            symbol = source.partition("+")[0] in self.symbols
            return f"{_c(to)} = (uint64_t){_word(source)}{' | DEVICE' * symbol};"
        parts = _members(to if to[0] == "{" else source)
        each = _bits(self.kind) // len(parts)
        if to[0] == "{":
            named = ((k, part) for k, part in enumerate(parts) if part != "_")
            return "".join(f"{_c(part)} = {_word(source)} >> {k * each};" for k, part in named)
        shifted = (f"(uint64_t){_word(part)} << {k * each}" for k, part in enumerate(parts))
        return f"{_c(to)} = {' | '.join(shifted)};"

    _cvta = _mov

    def _call(self):
        result, name, given = re.match(
            r"(?:\((\w+)\), ?)?([\w$]+)(?:, ?\((.*)\))?", self.rest
        ).groups()
        return f"{_c(name)}({', '.join(filter(None, ['run', result, (given or '').strip()]))});"

    def _bar(self):
        assert self.text == "bar.warp.sync -1"
        return "meet(run, 0, 0);"

    def _shfl(self):
        assert self.flags[:2] == ["sync", "idx"]
        to = self.args[0].partition("|")[0]
        return f"{_c(to)} = meet(run, {_word(self.args[1])}, {_word(self.args[2])});"

    def _ret(self):
        return "goto leave;"

    def _bra(self):
        return f"goto {_c(self.args[0])};"

    def _selp(self):
        yes, no, which = map(_word, self.args[1:])
        return f"{_c(self.args[0])} = {which} ? {yes} : {no};"

    def _setp(self):
        (order, *joined, _), a, b = self.flags, self.value(1), self.value(2)
        nan = f"isunordered({a}, {b})" if self.real else "0"
        if order in ("nan", "num"):
            holds = "!" * (order == "num") + nan
        else:
            holds = f"{a} {_ORDERS[order[:2]]} {b}"
            holds = f"{nan} || {holds}" if order[2:] == "u" else f"!{nan} && {holds}"
        if joined:
            holds = f"({holds}) {_SIGNS[joined[0]]} {_word(self.args[3])}"
        return self.result(holds, "pred")

    def _cvt(self):
        *rounding, new, _ = self.flags
        value = self.value(1)
        if rounding not in ([], ["rn"]):
            value = f"{_ROUNDINGS[rounding[0]]}({value})"
        if self.real and new[0] != "f":  # which saturates, and makes 0 of NaN
            high = 2 ** (_bits(new) - (new[0] == "s"))
            low, kind = -high * (new[0] == "s"), _type(new)
            value = (
                f"isnan({value}) ? 0 : {value} >= {high}.0 ? ({kind}){high - 1}ULL"
                f" : {value} < {low}.0 ? ({kind}){low % 2**64}ULL : ({kind}){value}"
            )
        return self.result(value, new)

    def _atom(self):
        """A launch's threads run one after another, and no two launches share a counter."""
        old, new = f"(({_type(self.kind)})*at)", self.value(2)
        update = {"add": f"{old} + {new}", "max": f"{old} > {new} ? {old} : {new}"}[self.flags[-2]]
        found = f"__auto_type at = {self._pointer(self.args[1])}; __auto_type was = *at;"
        return f"{found} *at = {update}; {self.result('was')}"

    def _mul(self):
        if self.real:
            return self._arithmetic()
        kind = f"{self.kind[0]}{2 * _bits(self.kind)}" if "wide" in self.flags else self.kind
        product = f"({_type(kind)}){self.value(1)} * {self.value(2)}"
        if "hi" in self.flags:
            wide = "unsigned " * (kind[0] == "u") + "__int128"
            product = f"(({wide}){self.value(1)} * {self.value(2)} >> {_bits(kind)})"
        return self.result(
            product + (f" + {self.value(3, kind)}" if self.op == "mad" else ""), kind
        )

    _mad = _mul

    def _shl(self):
        value, by, sign = self.value(1), self.value(2, "u32"), "<<" if self.op == "shl" else ">>"
        beyond = f"-({value} < 0)" if self.kind[0] == "s" else "0"
        return self.result(f"{by} < {_bits(self.kind)} ? {value} {sign} {by} : {beyond}")

    _shr = _shl

    def _bfi(self):
        at, length = self.value(3, "u32"), self.value(4, "u32")
        mask = f"(((1ULL << {length}) - 1) << {at})"
        return self.result(f"{self.value(2)} & ~{mask} | {self.value(1)} << {at} & {mask}")

    def _bfe(self):
        at, length, bits = self.value(2, "u32"), self.value(3, "u32"), _bits(self.kind)
        top = f"({_type(self.kind)})({self.value(1)} << ({bits} - {at} - {length}))"
        return self.result(f"{top} >> ({bits} - {length})")

    def _approximately(self):
        """Only NVIDIA's own library asks for these. A double keeps 20 bits, and a float loses one."""
        forms = {"rcp": "1 / {}", "rsqrt": "1 / sqrt({})", "sqrt": "sqrt({})"}
        forms |= {"ex2": "exp2({})", "lg2": "log2({})"}
        lost = "1" if self.kind == "f32" else "0xffffffffULL"
        exact = self.result(forms[self.op].format(self.value(1)))
        return f"{exact} {_c(self.args[0])} &= ~{lost};"

    def _arithmetic(self):
        a, b, c = (self.value(k) if k < len(self.args) else "" for k in (1, 2, 3))
        f, forms = self.suffix, {op: f"{a} {sign} {b}" for op, sign in _SIGNS.items()}
        forms |= {"neg": f"-{a}", "not": ("!" if self.kind == "pred" else "~") + a}
        forms |= {"abs": f"{a} < 0 ? -{a} : {a}"}
        forms |= {"min": f"{a} < {b} ? {a} : {b}", "max": f"{a} > {b} ? {a} : {b}"}
        if self.real:
            forms |= {op: f"f{op}{f}({a}, {b})" for op in ("min", "max")}
            forms |= {"abs": f"fabs{f}({a})", "sqrt": f"sqrt{f}({a})", "rcp": f"1 / {a}"}
            forms |= {"fma": f"fma{f}({a}, {b}, {c})", "copysign": f"copysign{f}({b}, {a})"}
        # Without a rounding of its own, a sum or product may be fused by the driver.
        rounds = self.real and self.op in (*_SIGNS, "fma", "sqrt", "rcp")
        if self.op not in forms or self.flags[:-1] != ["rn"] * rounds:
            raise NotImplementedError(self.text)
        return self.result(forms[self.op])


def _declared(text):
    """The name and the bytes of a parameter or a piece of the stack."""
    kind, name, count = re.search(
        r"\.\w(\d+)(?: \.\w+(?: \d+)?)* +([\w$]+)(?:\[(\d+)\])?\s*$", text
    ).groups()
    return name, int(kind) // 8 * int(count or 1)


def _body(text, symbols):
    lines, since = [], []

    def counted():
        totals = zip(Counts._fields, map(sum, zip(*since, strict=True)), strict=False)
        lines.extend(f"{name} += {total};" for name, total in totals if total)
        since.clear()

    for statement in re.findall(r"\s*([{}]|[\w$]+:|[^;]+;)", text):
        statement = " ".join(statement.rstrip(";").split())
        if statement in ("{", "}") or statement.endswith(":"):
            counted()
            lines.append(_c(statement) + ";")
        elif statement.startswith(".reg"):
            _, kind, names = statement.split(" ", 2)
            if numbered := re.fullmatch(r"(.*)<(\d+)>", names):
                names = ", ".join(f"{numbered[1]}{k}" for k in range(int(numbered[2])))
            lines.append(f"uint{_bits(kind[1:])}_t {_c(names)};")
        elif statement.startswith((".local", ".param")):
            name, size = _declared(statement)
            symbols = symbols | {name}
            lines.append(f"uint8_t {_c(name)}[{size}] __attribute__((aligned(16)));")
        elif statement and statement[0] != ".":
            guard, rest = re.fullmatch(r"(?:@(\S+) )?(.*)", statement).groups()
            since.append((it := _Instruction(rest, symbols)).counts())
            if it.op in ("bra", "ret", "bar", "shfl"):
                counted()
            if it.op in ("bar", "shfl"):
                lines += [f"run->{total} += {total}, {total} = 0;" for total in Counts._fields]
            lines.append((f"if ({_word(guard)}) " if guard else "") + f"{{ {it.source()} }}")
    return lines


def _braced(text, start):
    """The text from ``start`` to the brace that closes the one before it."""
    depth = 1
    for brace in re.compile("[{}]").finditer(text, start):
        depth += 1 if brace[0] == "{" else -1
        if not depth:
            return text[start : brace.start()]
    raise ValueError("a function does not end")


def translated(ptx):
    """The C, and each ``Kernel`` by name."""
    ptx = re.sub(r"//.*", "", ptx)
    constants, heads, bodies, kernels = _CONSTANTS.findall(ptx), [], [], {}
    for name, size, values in constants:
        heads.append(
            f"static uint8_t {_c(name)}[{size}] __attribute__((aligned(16))) = {values or '{0}'};"
        )
    totals = (*Counts._fields, "strays")
    for found in _FUNCTION.finditer(ptx):
        listed = filter(str.strip, [found["result"] or "", *found["parameters"].split(",")])
        name, parameters = _c(found["name"]), dict(map(_declared, listed))
        pointers = "".join(f", uint8_t* {_c(it)}" for it in parameters)
        heads.append(f"static __attribute__((noinline)) void {name}(Run* run{pointers});")
        bodies += [heads[-1][:-1], "{", *(f"uint64_t {total} = 0;" for total in totals)]
        bodies += ["const uint64_t first = run->first, span = run->span;"]
        bodies += _body(_braced(ptx, found.end()), {*parameters, *(it[0] for it in constants)})
        bodies += ["leave:", *(f"run->{total} += {total};" for total in Counts._fields)]
        bodies += ["run->strays |= strays & DEVICE;", "}"]
        if found["kind"] == "entry":
            bound = re.search(r"\.maxntid (\d+)", found["directives"])
            kernels[name] = Kernel(list(parameters.values()), int(bound[1]) if bound else 1024)
            given = "".join(f", given[{k}]" for k in range(len(parameters)))
            bodies.append(
                f"void thread_{name}(Run* run, uint8_t** given) {{ {name}(run{given}); }}"
            )
    return "\n".join(
        [_PRELUDE, *heads, *bodies, Path(__file__).with_name("grid.c").read_text()]
    ), kernels


class Module:
    def __init__(self, ptx):
        source, self.kernels = translated(ptx)
        self.stack = sum(map(int, re.findall(r"\.local .*?\[(\d+)\]", ptx)))  # bytes, at most
        self._meets = "bar.warp" in ptx
        self._library = ctypes.CDLL(str(shared_library(source, _FLAGS, "kernel.so")))

    def run(self, name, blocks, threads, arguments, metered):
        """``metered`` is an address and a size. Returns None if a thread used the host's memory."""
        run = (ctypes.c_uint64 * 10)(0, 0, 0, 0, 0, 0, threads, blocks, *metered)
        given = (ctypes.c_char_p * len(arguments))(*arguments)
        grid = self._library.warps if self._meets else self._library.threads
        grid(self._library[f"thread_{name}"], run, given)
        return None if run[3] else Counts(*run[:3])
