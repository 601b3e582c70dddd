"""The operations of formulas, on vectors of numbers in LLVM's language."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce

from llvmlite import ir

from noisyagg_cli.formulas.native.machine import DOUBLE, INTEGER, Function, Value

# It is the same on every processor, so that a sum is always taken in the same order.
WIDTH = 4

_INSTRUCTIONS = {
    "abs": "fabs",
    "sqrt": "sqrt",
    "floor": "floor",
    "rint": "rint",
    "multiply_add": "fmuladd",
}
_COMPARISONS = ("<", "<=", ">", ">=", "==")
_LANE = ir.IntType(32)

# ln 2 in two parts, of which the first has a product with any exponent that is exact.
_LN2_HIGH = round(math.log(2) * 2**32) / 2**32
_LN2_LOW = -4.2009150726810846e-11
# Adding this leaves a whole number in the lowest bits of a float.
_ROUNDER = 1.5 * 2.0**52
# eˣ is below the normal numbers before the first, and infinite at the second.
_EXP_RANGE = (-708.0, 710.0)
_EXP_DEGREE = 13


class Vectors:
    """A value is a vector of floats or, from a comparison, of truths.

    If `fused`, a product and a sum may be rounded as one.
    """

    def __init__(self, function: Function, width: int, fused: bool) -> None:
        self.function, self.width = function, width
        self.type = ir.VectorType(DOUBLE, width)
        self._bits = ir.VectorType(INTEGER, width)
        flags = ("contract",) if fused else ()
        self.add, self.subtract, self.multiply = (
            partial(method, flags=flags) for method in (function.fadd, function.fsub, function.fmul)
        )
        self._own: dict[str, Callable[..., Value]] = {
            "+": self.add,
            "-": self.subtract,
            "*": self.multiply,
            "/": function.fdiv,
            "^": partial(self._from_library, "pow"),
            "!=": partial(function.fcmp_unordered, "!="),
            **{test: partial(function.fcmp_ordered, test) for test in _COMPARISONS},
            "negative": function.fneg,
            "exp": self._exp,
            "sech": lambda a: function.fdiv(self.constant(1), self.apply("cosh", a)),
            "sign": partial(self._step, -1, 0, 1),
            "heaviside": partial(self._step, 0, 0.5, 1),
            "min": partial(self._extreme, "<"),
            "max": partial(self._extreme, ">"),
            "signed": self._signed,
        }

    def constant(self, value: float) -> Value:
        return ir.Constant(self.type, [float(value)] * self.width)

    def _gathered(self, numbers: Sequence[Value]) -> Value:
        vector = self.constant(0)
        for lane, number in enumerate(numbers):
            vector = self.function.insert_element(vector, number, _LANE(lane))
        return vector

    def spread(self, number: Value) -> Value:
        return self._gathered([number] * self.width)

    def lanes(self, vector: Value) -> list[Value]:
        return [self.function.extract_element(vector, _LANE(i)) for i in range(self.width)]

    def load(self, pointer: Value, stride: int = 1) -> Value:
        if stride == 1:
            return self.function.load(pointer, align=8, typ=self.type)
        return self._gathered([self.function.read(pointer, i * stride) for i in range(self.width)])

    def store(self, vector: Value, pointer: Value, stride: int = 1) -> None:
        if stride == 1:
            self.function.store(vector, pointer, align=8)
            return
        for i, number in enumerate(self.lanes(vector)):
            self.function.store(number, self.function.at(pointer, i * stride))

    def total(self, vector: Value) -> Value:
        return reduce(self.function.fadd, self.lanes(vector))

    def first_lanes(self, count: Value) -> Value:
        numbers = ir.Constant(self.type, [float(i) for i in range(self.width)])
        return self.apply("<", numbers, self.spread(self.function.sitofp(count, DOUBLE)))

    def number(self, value: Value) -> Value:
        if value.type == self.type:
            return value
        return self.function.select(value, self.constant(1), self.constant(0))

    def truth(self, value: Value) -> Value:
        return self.apply("!=", value, self.constant(0)) if value.type == self.type else value

    def any(self, value: Value) -> Value:
        bits = self.function.bitcast(self.truth(value), ir.IntType(self.width))
        return self.function.icmp_unsigned("!=", bits, bits.type(0))

    def where(self, test: Value, a: Value, b: Value) -> Value:
        return self.function.select(self.truth(test), self.number(a), self.number(b))

    def apply(self, operation: str, *values: Value) -> Value:
        if operation in ("where", "rarely"):
            return self.where(*values)
        if operation in ("&", "|"):
            join = self.function.and_ if operation == "&" else self.function.or_
            return join(*map(self.truth, values))
        if operation == "chain":
            return self._chain(*values)
        numbers = [self.number(value) for value in values]
        if operation in self._own:
            return self._own[operation](*numbers)
        if operation in _INSTRUCTIONS:
            name = f"llvm.{_INSTRUCTIONS[operation]}.v{self.width}f64"
            return self.function.call_by_name(name, numbers)
        return self._from_library(operation, *numbers)

    def _from_library(self, name: str, *numbers: Value) -> Value:
        each = zip(*map(self.lanes, numbers), strict=True)
        return self._gathered([self.function.call_by_name(name, lane) for lane in each])

    def power(self, base: Value, exponent: float) -> Value:
        """For a multiple of ½, by squaring."""
        base = self.number(base)
        if exponent < 0:
            return self.function.fdiv(self.constant(1), self.power(base, -exponent))
        whole, factors = int(exponent), [self.apply("sqrt", base)] if exponent % 1 else []
        while whole:
            factors += [base] * (whole % 2)
            base, whole = self.multiply(base, base), whole // 2
        return reduce(self.multiply, factors) if factors else self.constant(1)

    def bounded(self, operation: str, bound: Value, value: Value) -> Value:
        """min or max with a bound that is not NaN, which takes one instruction."""
        test = "<" if operation == "min" else ">"
        return self.where(self.apply(test, bound, value), bound, value)

    def _extreme(self, test: str, a: Value, b: Value) -> Value:
        undefined = self.apply("!=", a, a)
        return self.where(self.apply("|", self.apply(test, a, b), undefined), a, b)

    def _step(self, below: float, at: float, above: float, a: Value) -> Value:
        result = a  # which stays only if it is NaN
        for test, value in (("<", below), ("==", at), (">", above)):
            result = self.where(self.apply(test, a, self.constant(0)), self.constant(value), result)
        return result

    def _signed(self, size: Value, side: Value) -> Value:
        function = self.function
        size, side, sign = (
            function.bitcast(each, self._bits) for each in (size, side, self.constant(-0.0))
        )
        return function.bitcast(function.xor(size, function.and_(side, sign)), self.type)

    def _chain(self, a: Value, b: Value) -> Value:
        for test, other in ((a, b), (b, a)):
            if test.type != self.type:
                return self.where(test, other, self.constant(0))
        return self.where(self.apply("&", a, b), self.multiply(a, b), self.constant(0))

    def _exp(self, x: Value) -> Value:
        """2ⁿ eᵘ with |u| ≤ ½ ln 2, by Taylor's series. The C library takes one number at a time."""
        function, constant = self.function, self.constant
        low, high = map(constant, _EXP_RANGE)
        vanishes = self.apply("<", x, low)
        x = self.bounded("min", high, self.bounded("max", low, x))
        n = self.apply("rint", self.multiply(x, constant(1 / math.log(2))))
        u = self.subtract(x, self.multiply(n, constant(_LN2_HIGH)))
        u = self.subtract(u, self.multiply(n, constant(_LN2_LOW)))
        square = self.multiply(u, u)

        def series(degree: int) -> Value:
            """Twice every second term, since 2ⁿ⁻¹ is a float even where 2ⁿ is not."""
            terms = (constant(2 / math.factorial(k)) for k in range(degree, -1, -2))
            return reduce(lambda total, term: self.add(self.multiply(total, square), term), terms)

        doubled = self.add(self.multiply(series(_EXP_DEGREE), u), series(_EXP_DEGREE - 1))
        exponent = function.bitcast(self.add(n, constant(_ROUNDER + 1022)), self._bits)
        half = function.shl(exponent, ir.Constant(self._bits, [52] * self.width))
        result = self.multiply(doubled, function.bitcast(half, self.type))
        return self.where(vanishes, constant(0), result)
