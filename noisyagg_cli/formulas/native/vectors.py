"""Emits LLVM code for the operations of formulas, on SIMD vectors of floats."""

import math
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from functools import partial, reduce

from llvmlite import ir

from noisyagg_cli.formulas.native.builder import DOUBLE, INTEGER, FunctionBuilder, Value

# The floats in a SIMD vector. It is the same on every processor, so that a sum is always taken in
# the same order.
WIDTH = 4

_INTRINSICS = {
    "abs": "fabs",
    "sqrt": "sqrt",
    "floor": "floor",
    "rint": "rint",
    "multiply_add": "fmuladd",
}
_COMPARISONS = ("<", "<=", ">", ">=", "==")
_LANE = ir.IntType(32)

# ln 2 as a sum of two floats. The first has so few bits that its product with an exponent is exact.
_LN2_HIGH = round(math.log(2) * 2**32) / 2**32
_LN2_LOW = -4.2009150726810846e-11
# Adding this leaves a whole number in the lowest bits of a float.
_ROUNDER = 1.5 * 2.0**52
# eˣ is below the normal numbers before the first, and infinite at the second.
_EXP_RANGE = (-708.0, 710.0)
# The degree at which the Taylor series of eᵘ is exact to round-off for |u| ≤ ½ ln 2.
_EXP_DEGREE = 13
# π/2 as a sum of three floats. The first two have at most 33 bits, so that their products with the
# number of quarter turns are exact for angles up to `_LARGEST_ANGLE`.
_HALF_PI = Fraction("1.5707963267948966192313216916397514420985846996876")
_HALF_PI_HEADS = [Fraction(round(_HALF_PI * 2**bits), 2**bits) for bits in (32, 65)]
_HALF_PI_PARTS = (
    _HALF_PI_HEADS[0],
    _HALF_PI_HEADS[1] - _HALF_PI_HEADS[0],
    _HALF_PI - _HALF_PI_HEADS[1],
)
_LARGEST_ANGLE = 1e6
# The degree at which the Taylor series of cos u and sin u are exact to round-off for |u| ≤ π/4.
_WAVE_DEGREE = 16


class VectorBuilder:
    """Emits operations on vectors of `width` lanes, with NumPy's results at ∞ and NaN.

    A value is a vector of floats or, from a comparison, a mask of booleans. If `fused`, a product
    and a sum may be contracted into one multiply-add, which rounds once.
    """

    def __init__(self, builder: FunctionBuilder, width: int, fused: bool) -> None:
        self.builder, self.width = builder, width
        self.type = ir.VectorType(DOUBLE, width)
        self._bits = ir.VectorType(INTEGER, width)
        flags = ("contract",) if fused else ()
        self.add, self.subtract, self.multiply = (
            partial(method, flags=flags) for method in (builder.fadd, builder.fsub, builder.fmul)
        )
        self._operations: dict[str, Callable[..., Value]] = {
            "+": self.add,
            "-": self.subtract,
            "*": self.multiply,
            "/": builder.fdiv,
            "^": partial(self._call_libm, "pow"),
            "!=": partial(builder.fcmp_unordered, "!="),
            **{test: partial(builder.fcmp_ordered, test) for test in _COMPARISONS},
            "negative": builder.fneg,
            "exp": self._exp,
            "sin": partial(self._wave, "sin"),
            "cos": partial(self._wave, "cos"),
            "sech": lambda a: builder.fdiv(self.constant(1), self.apply("cosh", a)),
            "sign": partial(self._step_function, -1, 0, 1),
            "heaviside": partial(self._step_function, 0, 0.5, 1),
            "min": partial(self._min_or_max, "<"),
            "max": partial(self._min_or_max, ">"),
            "signed": self._times_sign,
        }

    def constant(self, value: float) -> Value:
        return ir.Constant(self.type, [float(value)] * self.width)

    def _from_lanes(self, numbers: Sequence[Value]) -> Value:
        vector = self.constant(0)
        for lane, number in enumerate(numbers):
            vector = self.builder.insert_element(vector, number, _LANE(lane))
        return vector

    def broadcast(self, number: Value) -> Value:
        return self._from_lanes([number] * self.width)

    def lanes(self, vector: Value) -> list[Value]:
        return [self.builder.extract_element(vector, _LANE(i)) for i in range(self.width)]

    def load(self, pointer: Value, stride: int = 1) -> Value:
        """The vector of the floats that lie `stride` apart from `pointer` on."""
        if stride == 1:
            return self.builder.load(pointer, align=8, typ=self.type)
        return self._from_lanes([self.builder.read(pointer, i * stride) for i in range(self.width)])

    def store(self, vector: Value, pointer: Value, stride: int = 1) -> None:
        if stride == 1:
            self.builder.store(vector, pointer, align=8)
            return
        for i, number in enumerate(self.lanes(vector)):
            self.builder.store(number, self.builder.at(pointer, i * stride))

    def first_lanes(self, count: Value) -> Value:
        """The mask that is true in the first `count` lanes."""
        numbers = ir.Constant(self.type, [float(i) for i in range(self.width)])
        return self.apply("<", numbers, self.broadcast(self.builder.sitofp(count, DOUBLE)))

    def as_float(self, value: Value) -> Value:
        """A vector of floats as it is, or a mask as ones and zeros."""
        if value.type == self.type:
            return value
        return self.builder.select(value, self.constant(1), self.constant(0))

    def as_mask(self, value: Value) -> Value:
        """A mask as it is, or the mask of the floats that are not 0."""
        return self.apply("!=", value, self.constant(0)) if value.type == self.type else value

    def any(self, value: Value) -> Value:
        bits = self.builder.bitcast(self.as_mask(value), ir.IntType(self.width))
        return self.builder.icmp_unsigned("!=", bits, bits.type(0))

    def where(self, test: Value, a: Value, b: Value) -> Value:
        return self.builder.select(self.as_mask(test), self.as_float(a), self.as_float(b))

    def apply(self, operation: str, *values: Value) -> Value:
        """Emit the operation of that name in `OPERATIONS`, or `negative` or `multiply_add`."""
        if operation in ("where", "rarely"):
            return self.where(*values)
        if operation in ("&", "|"):
            join = self.builder.and_ if operation == "&" else self.builder.or_
            return join(*map(self.as_mask, values))
        if operation == "chain":
            return self._chain_product(*values)
        numbers = [self.as_float(value) for value in values]
        if operation in self._operations:
            return self._operations[operation](*numbers)
        if operation in _INTRINSICS:
            name = f"llvm.{_INTRINSICS[operation]}.v{self.width}f64"
            return self.builder.call_by_name(name, numbers)
        return self._call_libm(operation, *numbers)

    def _call_libm(self, name: str, *numbers: Value) -> Value:
        """Call a function of the C library, once for each lane."""
        lanes = zip(*map(self.lanes, numbers), strict=True)
        return self._from_lanes([self.builder.call_by_name(name, lane) for lane in lanes])

    def power(self, base: Value, exponent: float) -> Value:
        """The power with an exponent that is a multiple of ½, by repeated squaring."""
        base = self.as_float(base)
        if exponent < 0:
            return self.builder.fdiv(self.constant(1), self.power(base, -exponent))
        whole, factors = int(exponent), [self.apply("sqrt", base)] if exponent % 1 else []
        while whole:
            factors += [base] * (whole % 2)
            base, whole = self.multiply(base, base), whole // 2
        return reduce(self.multiply, factors) if factors else self.constant(1)

    def clamp(self, operation: str, bound: Value, value: Value) -> Value:
        """The `min` or `max` of a value and a bound that is not NaN, in one instruction."""
        test = "<" if operation == "min" else ">"
        return self.where(self.apply(test, bound, value), bound, value)

    def _min_or_max(self, test: str, a: Value, b: Value) -> Value:
        """The minimum (for the test <) or the maximum (for >), which is NaN if either value is."""
        undefined = self.apply("!=", a, a)
        return self.where(self.apply("|", self.apply(test, a, b), undefined), a, b)

    def _step_function(self, below: float, at: float, above: float, a: Value) -> Value:
        """The function that is constant `below` 0 and `above` 0, and has a third value `at` 0."""
        result = a  # which stays only if it is NaN
        for test, value in (("<", below), ("==", at), (">", above)):
            result = self.where(self.apply(test, a, self.constant(0)), self.constant(value), result)
        return result

    def _times_sign(self, size: Value, side: Value) -> Value:
        """`size`, negated where the sign bit of `side` is set."""
        builder = self.builder
        size, side, sign = (
            builder.bitcast(value, self._bits) for value in (size, side, self.constant(-0.0))
        )
        return builder.bitcast(builder.xor(size, builder.and_(side, sign)), self.type)

    def _chain_product(self, a: Value, b: Value) -> Value:
        """The product of the chain rule, which is 0 where a factor is, even if the other is ∞."""
        for test, other in ((a, b), (b, a)):
            if test.type != self.type:
                return self.where(test, other, self.constant(0))
        return self.where(self.apply("&", a, b), self.multiply(a, b), self.constant(0))

    def where_rarely(self, test: Value, emit_rare: Callable[[], Value], usual: Value) -> Value:
        """`where(test, rare, usual)`, which computes the rare value only if some lane needs it."""
        builder, usual, before = self.builder, self.as_float(usual), self.builder.block
        with builder.if_then(self.any(test), likely=False):
            mixed = self.where(test, emit_rare(), usual)
            inside = builder.block
        result = builder.phi(self.type)
        result.add_incoming(usual, before)
        result.add_incoming(mixed, inside)
        return result

    def _horner(self, coefficients: Iterable[float], x: Value) -> Value:
        """A polynomial in x, whose coefficients begin with that of the highest power."""
        terms = map(self.constant, coefficients)
        return reduce(lambda total, term: self.add(self.multiply(total, x), term), terms)

    def _wave(self, name: str, x: Value) -> Value:
        """sin x or cos x, from x = nπ/2 + u with |u| ≤ π/4 and the Taylor series in u.

        The reduction is Cody and Waite's. The C library, which is not vectorised, takes the rest.
        """
        builder, constant = self.builder, self.constant
        n, u = self.apply("rint", self.multiply(x, constant(2 / math.pi))), x
        for part in _HALF_PI_PARTS:
            u = self.subtract(u, self.multiply(n, constant(float(part))))
        square = self.multiply(u, u)
        cosine, sinc = (
            self._horner(((-1) ** (k // 2) / math.factorial(k) for k in range(top, -1, -2)), square)
            for top in (_WAVE_DEGREE, _WAVE_DEGREE + 1)
        )
        # The last two bits of the quadrant pick the series and the sign, as sign bits.
        quadrant = builder.bitcast(self.add(n, constant(_ROUNDER + (name == "cos"))), self._bits)
        odd, negative = (builder.shl(quadrant, self._bits([k] * self.width)) for k in (63, 62))
        is_odd = builder.icmp_signed("<", odd, self._bits([0] * self.width))
        size = self.where(is_odd, cosine, self.multiply(sinc, u))
        is_large = self.apply(">", self.apply("abs", x), constant(_LARGEST_ANGLE))
        return self.where_rarely(
            is_large, partial(self._call_libm, name, x), self._times_sign(size, negative)
        )

    def _exp(self, x: Value) -> Value:
        """eˣ as 2ⁿ eᵘ with |u| ≤ ½ ln 2, by range reduction and the Taylor series of eᵘ.

        The C library's exp takes one number at a time, which would undo the vectorisation.
        """
        builder, constant = self.builder, self.constant
        low, high = map(constant, _EXP_RANGE)
        vanishes = self.apply("<", x, low)
        x = self.clamp("min", high, self.clamp("max", low, x))
        n = self.apply("rint", self.multiply(x, constant(1 / math.log(2))))
        u = self.subtract(x, self.multiply(n, constant(_LN2_HIGH)))
        u = self.subtract(u, self.multiply(n, constant(_LN2_LOW)))
        square = self.multiply(u, u)

        def series(degree: int) -> Value:
            """Twice the odd or the even part of the series, by Horner's rule in u².

            It is doubled because 2ⁿ⁻¹ is a float even where 2ⁿ is not.
            """
            return self._horner((2 / math.factorial(k) for k in range(degree, -1, -2)), square)

        doubled = self.add(self.multiply(series(_EXP_DEGREE), u), series(_EXP_DEGREE - 1))
        exponent = builder.bitcast(self.add(n, constant(_ROUNDER + 1022)), self._bits)
        half = builder.shl(exponent, ir.Constant(self._bits, [52] * self.width))
        result = self.multiply(doubled, builder.bitcast(half, self.type))
        return self.where(vanishes, constant(0), result)
