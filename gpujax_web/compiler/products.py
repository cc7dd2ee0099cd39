"""Writes the product of a matrix and a vector as a loop in LLVM, one cell in each lane."""

from __future__ import annotations

import numpy as np

from gpujax_web.compiler.graph import BOOL, F64, I64, Product, Sparse
from gpujax_web.compiler.instructions import Lines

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
            more, came_from = (
                self._let(f"icmp slt i64 %next{top}, {product.columns}"),
                f"after{top}",
            )
            self.lines += [f"br i1 {more}, label %loop{top}, label %{came_from}", f"{came_from}:"]
            for row in rows:
                place = self._pointer("%out", row, dtype)
                self.lines.append(f"store {vector} %sum{row}, {place}")
        pointers = ", ".join(f"double* noalias %{to}" for to in ("frame", "out", "memory"))
        head = f"define void @{name}({pointers}) nounwind {{"
        return "\n".join([head, *self.lines, "ret void", "}"])


class OverLinks(_Sums):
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
        say("%count = load i64, i64* %head\n%first = getelementptr i64, i64* %head, i64 1")
        say("%words = shl i64 %count, 1\n%stop = getelementptr i64, i64* %first, i64 %words")
        say("%some = icmp ne i64 %count, 0\nbr i1 %some, label %link, label %row.end\nlink:")
        say("%at = phi i64* [%first, %row], [%at.next, %link]")
        say(f"%before = phi {vector} [zeroinitializer, %row], [%after, %link]")
        say("%column = load i64, i64* %at\n%second = getelementptr i64, i64* %at, i64 1")
        say("%place = bitcast i64* %second to double*\n%weight = load double, double* %place")
        weight = self._convert(self._spread("%weight", F64), F64, dtype)
        total = self._added("%before", weight, self._load("%frame", "%column", dtype), dtype, fma)
        say(f"%after = bitcast {vector} {total} to {vector}")
        say("%at.next = getelementptr i64, i64* %at, i64 2\n%more = icmp ne i64* %at.next, %stop")
        say("br i1 %more, label %link, label %row.end\nrow.end:")
        say(f"%sum = phi {vector} [zeroinitializer, %row], [%after, %link]")
        self._store(
            "%out", "%i", self._select(same, "%sum", self._load("%out", "%i", dtype), dtype), dtype
        )
        say(f"%i.next = add i64 %i, 1\n%rows = icmp slt i64 %i.next, {product.rows}")
        say("br i1 %rows, label %row, label %ask\nend:\nret void\n}")
        head = f"define void @{name}(double* noalias %frame, double* noalias %out) nounwind {{"
        return "\n".join([head, *self.lines])
