"""Writes the product of a matrix and a vector as a loop in LLVM, one cell in each lane."""

from __future__ import annotations

import numpy as np

from gpujax_web.compiler.graph import BOOL, F64, I64, Product, Sparse
from gpujax_web.compiler.instructions import Lines
from gpujax_web.compiler.links import TOGETHER

# Rows of a product summed at once: enough to keep the multipliers busy, and few enough for registers.
_ROWS_AT_ONCE = 10


class _Sums(Lines):
    def _added(self, total: str, a: str, b: str, dtype: np.dtype, fma: bool) -> str:
        if fma:
            return self._real_intrinsic("fma", [a, b, total], dtype)
        vector = self._vector(dtype)
        return self._let(f"fadd {vector} {total}, {self._let(f'fmul {vector} {a}, {b}')}")


class Dense(_Sums):
    def source(self, name: str, product: Product, fma: bool) -> str:
        """Sums run along the rows in order, as they do where a product is written out."""
        self.lines += ["br label %after", "after:"]
        dtype, vector, came_from = product.dtype, self._vector(product.dtype), "after"
        for top in range(0, product.rows, _ROWS_AT_ONCE):
            rows = range(top, min(top + _ROWS_AT_ONCE, product.rows))
            self.lines += [f"br label %loop{top}", f"loop{top}:"]
            column = self._let(f"phi i64 [0, %{came_from}], [%next{top}, %loop{top}]")
            start = f"phi {vector} [zeroinitializer, %{came_from}]"
            sums = [self._let(f"{start}, [%sum{row}, %loop{top}]") for row in rows]
            x = self._load("%frame", column, dtype)
            offset = self._let(f"mul i64 {column}, {product.along}")
            for row, total in zip(rows, sums, strict=True):
                at = self._let(f"add i64 {offset}, {product.first + row * product.down}")
                if product.table:
                    entry = self._spread(self._entry(product.table, "i64", at), dtype)
                else:
                    entry = self._load("%memory", at, dtype)
                total = self._added(total, entry, x, dtype, fma)
                self.lines.append(f"%sum{row} = bitcast {vector} {total} to {vector}")
            self.lines.append(f"%next{top} = add i64 {column}, 1")
            more = self._let(f"icmp slt i64 %next{top}, {product.columns}")
            came_from = f"after{top}"
            self.lines += [f"br i1 {more}, label %loop{top}, label %{came_from}", f"{came_from}:"]
            for row in rows:
                place = self._pointer("%out", row, dtype)
                self.lines.append(f"store {vector} %sum{row}, {place}")
        pointers = ", ".join(f"double* noalias %{to}" for to in ("frame", "out", "memory"))
        head = f"define void @{name}({pointers}) nounwind {{"
        return "\n".join([head, *self.lines, "ret void", "}"])


class OverLinks(_Sums):
    def _word(self, base: str, offset: int) -> str:
        return self._let(
            f"load i64, i64* {self._let(f'getelementptr i64, i64* {base}, i64 {offset}')}"
        )

    def source(self, name: str, product: Sparse, fma: bool) -> str:
        """One pass for each distinct list among the lanes. A lane that never had a cell has the address 0.

        Sums run in the order of a dense product, so they round as its do.
        """
        dtype, vector, whole = product.dtype, self._vector(product.dtype), self._vector(I64)
        flags, bits, say = self._vector(BOOL), f"i{self.width}", self.lines.append
        say("entry:")
        addresses = self._convert(self._load("%frame", product.columns, F64), F64, I64)
        used = self._let(f"icmp ne {whole} {addresses}, zeroinitializer")
        say(f"%all = bitcast {flags} {used} to {bits}\nbr label %ask\nask:")
        say(f"%left = phi {bits} [%all, %entry], [%others, %row.end]")
        say(f"%any = icmp ne {bits} %left, 0\nbr i1 %any, label %pass, label %end\npass:")
        lane = self._intrinsic(f"cttz.{bits}", (bits, "%left"), ("i1", "true"))
        address = self._let(f"extractelement {whole} {addresses}, {bits} {lane}")
        same = self._compare("eq", addresses, self._spread(address, I64), I64)
        say(f"%others = xor {bits} %left, {self._let(f'bitcast {flags} {same} to {bits}')}")
        say(f"%list = inttoptr i64 {address} to i64*\nbr label %row\nrow:")
        say("%i = phi i64 [0, %pass], [%i.next, %row.end]")
        say("%head = phi i64* [%list, %pass], [%stop, %row.end]")
        say(
            f"%count = load i64, i64* %head\n%first = getelementptr i64, i64* %head, i64 {1 + TOGETHER}"
        )
        say(
            f"%words = mul i64 %count, {2 * TOGETHER}\n%stop = getelementptr i64, i64* %first, i64 %words"
        )
        say("br label %link\nlink:\n%at = phi i64* [%first, %row], [%at.next, %link]")
        sums = [
            self._let(f"phi {vector} [zeroinitializer, %row], [%sum{k}, %link]")
            for k in range(TOGETHER)
        ]
        for k, before in enumerate(sums):
            x = self._load("%frame", self._word("%at", 2 * k), dtype)
            weight = self._let(f"bitcast i64 {self._word('%at', 2 * k + 1)} to double")
            weight = self._convert(self._spread(weight, F64), F64, dtype)
            say(
                f"%sum{k} = bitcast {vector} {self._added(before, weight, x, dtype, fma)} to {vector}"
            )
        say(f"%at.next = getelementptr i64, i64* %at, i64 {2 * TOGETHER}")
        say(
            "%more = icmp ne i64* %at.next, %stop\nbr i1 %more, label %link, label %row.end\nrow.end:"
        )
        for k in range(TOGETHER):
            row = self._word("%head", 1 + k)
            self._store(
                "%out",
                row,
                self._select(same, f"%sum{k}", self._load("%out", row, dtype), dtype),
                dtype,
            )
        say(f"%i.next = add i64 %i, {TOGETHER}\n%rows = icmp slt i64 %i.next, {product.rows}")
        say("br i1 %rows, label %row, label %ask\nend:\nret void\n}")
        head = f"define void @{name}(double* noalias %frame, double* noalias %out) nounwind {{"
        return "\n".join([head, *self.lines])
