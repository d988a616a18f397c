//! Branch-free `exp` and `log1p`, which vectorise where calls to the C library would not.

use pulp::Simd;

/// `a * b + c`, fused only where the hardware does it: the software version is very slow.
#[inline(always)]
pub fn mul_add<S: Simd>(a: f64, b: f64, c: f64) -> f64 {
    if S::F64_LANES > 1 { a.mul_add(b, c) } else { a * b + c }
}

/// The polynomial with these coefficients, lowest first, as two independent Horner chains.
#[inline(always)]
fn polynomial<S: Simd, const N: usize>(x: f64, coefficients: &[f64; N]) -> f64 {
    let square = x * x;
    let (mut even, mut odd) = (coefficients[N - 2], coefficients[N - 1]);
    for pair in (0..N / 2 - 1).rev() {
        even = mul_add::<S>(even, square, coefficients[2 * pair]);
        odd = mul_add::<S>(odd, square, coefficients[2 * pair + 1]);
    }
    mul_add::<S>(odd, x, even)
}

const INVERSE_FACTORIALS: [f64; 14] = {
    let mut terms = [1.0; 14];
    let mut k = 1;
    while k < terms.len() {
        terms[k] = terms[k - 1] / k as f64;
        k += 1;
    }
    terms
};

const INVERSE_ODD_NUMBERS: [f64; 16] = {
    let mut terms = [1.0; 16];
    let mut k = 1;
    while k < terms.len() {
        terms[k] = 1.0 / (2 * k + 1) as f64;
        k += 1;
    }
    terms
};

/// `e^x` to a few units in the last place, with `x` clamped to ±600 so that products stay normal.
#[inline(always)]
pub fn exp<S: Simd>(x: f64) -> f64 {
    // Adding 1.5 * 2^52 rounds to an integer and leaves it in the low bits.
    const ROUNDER: f64 = 6_755_399_441_055_744.0;
    // ln 2 in two parts; the first has trailing zeros, so its product with the integer is exact.
    const LN_2_HIGH: f64 = 0.693_147_180_369_123_8;
    const LN_2_LOW: f64 = 1.908_214_929_270_587_7e-10;
    let x = x.clamp(-600.0, 600.0);
    let shifted = mul_add::<S>(x, std::f64::consts::LOG2_E, ROUNDER);
    let power = shifted - ROUNDER;
    let rest = mul_add::<S>(power, -LN_2_LOW, mul_add::<S>(power, -LN_2_HIGH, x));
    let two_to_power = f64::from_bits(shifted.to_bits().wrapping_add(1023) << 52);
    polynomial::<S, 14>(rest, &INVERSE_FACTORIALS) * two_to_power
}

/// `ln(1 + x)` for `x` from 0 to 1, by the series of `2 atanh(x / (2 + x))`.
#[inline(always)]
pub fn log1p_unit<S: Simd>(x: f64) -> f64 {
    let s = x / (2.0 + x);
    2.0 * s * polynomial::<S, 16>(s * s, &INVERSE_ODD_NUMBERS)
}

/// `values *= e^exponents`.
#[pulp::with_simd(multiply_by_exp = pulp::Arch::new())]
#[inline(always)]
pub fn multiply_by_exp_with<'a, S: Simd>(simd: S, values: &'a mut [f64], exponents: &'a [f64]) {
    let _ = simd;
    for (value, exponent) in values.iter_mut().zip(exponents) {
        *value *= exp::<S>(*exponent);
    }
}
