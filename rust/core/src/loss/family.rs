//! The built-in losses that are a sum over rows.

use pulp::Simd;

use crate::kernels::elementary::{exp, exp_each, log1p_unit, log1p_unit_each};
use crate::kernels::prefetch_next;

/// A loss of outcome `y` and linear predictor `eta`. Any real `y` may be passed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Family {
    /// Least squares of `y - center`. Subtracting it here keeps the digits of a far-off outcome.
    Gaussian {
        center: f64,
    },
    Binomial,
    Poisson,
    /// Log link, and variance `mu + mu² / shape`.
    NegativeBinomial {
        shape: f64,
    },
    /// Log link.
    Gamma,
    Probit,
    /// Quadratic for residuals within `threshold`, linear beyond.
    Huber {
        center: f64,
        threshold: f64,
    },
}

/// For each row: the loss, minus its derivative, and its second and third derivatives.
pub struct Derivatives<'a> {
    pub loss: &'a mut [f64],
    pub score: &'a mut [f64],
    pub curvature: &'a mut [f64],
    pub third: &'a mut [f64],
}

impl Family {
    pub fn derivatives(self, eta: &[f64], y: &[f64], weights: Option<&[f64]>, out: Derivatives) {
        prefetch_next(y);
        prefetch_next(weights.unwrap_or_default());
        dispatch(self, eta, y, weights, out);
    }
}

/// Calls `row` with `eta`, `y`, and at `eta - shift`: softplus, the logistic function and one minus it.
#[inline(always)]
fn fill_logistic<S: Simd>(
    eta: &[f64],
    shift: f64,
    y: &[f64],
    out: &mut Derivatives,
    row: impl Fn(f64, f64, [f64; 3]) -> [f64; 4],
) {
    let n = eta.len();
    let (y, loss, score) = (&y[..n], &mut out.loss[..n], &mut out.score[..n]);
    let (curvature, third) = (&mut out.curvature[..n], &mut out.third[..n]);
    third.iter_mut().zip(eta).for_each(|(small, eta)| *small = -(eta - shift).abs());
    let ((smalls, last_smalls), (tails, last_tails)) =
        (third.as_chunks_mut::<32>(), loss.as_chunks_mut::<32>());
    for small in smalls.iter_mut() {
        *small = exp_each::<S, 32>(*small);
    }
    for (small, tail) in smalls.iter().zip(tails) {
        *tail = log1p_unit_each::<S, 32>(*small);
    }
    for (small, tail) in last_smalls.iter_mut().zip(last_tails) {
        *small = exp::<S>(*small);
        *tail = log1p_unit::<S>(*small);
    }
    for i in 0..n {
        let (x, tail, likely) = (eta[i] - shift, loss[i], 1.0 / (1.0 + third[i]));
        let unlikely = third[i] * likely;
        let parts = if x > 0.0 { [x + tail, likely, unlikely] } else { [tail, unlikely, likely] };
        [loss[i], score[i], curvature[i], third[i]] = row(eta[i], y[i], parts);
    }
}

/// `-ln Φ(eta)` in the form that `Derivatives` holds.
fn probit_event(eta: f64) -> [f64; 4] {
    let log_density = -0.5 * (eta * eta + std::f64::consts::TAU.ln());
    let (loss, hazard, excess) = if eta > -10.0 {
        let tail = 0.5 * libm::erfc(eta.abs() * std::f64::consts::FRAC_1_SQRT_2);
        let loss = if eta > 0.0 { -(-tail).ln_1p() } else { -tail.ln() };
        let hazard = (log_density + loss).exp();
        (loss, hazard, hazard + eta)
    } else {
        // Laplace's continued fraction, which has no cancellation far in the tail.
        let excess = (1..=16).rev().fold(0.0, |rest, k| f64::from(k) / (rest - eta));
        ((excess - eta).ln() - log_density, excess - eta, excess)
    };
    let curvature = hazard * excess;
    [loss, hazard, curvature, hazard - curvature * (hazard + excess)]
}

fn probit(eta: f64, y: f64) -> [f64; 4] {
    let event = if y != 0.0 { probit_event(eta) } else { [0.0; 4] };
    let other = if y != 1.0 { probit_event(-eta) } else { [0.0; 4] };
    std::array::from_fn(|k| y * event[k] + (1.0 - y) * other[k] * if k % 2 == 0 { 1.0 } else { -1.0 })
}

#[inline(always)]
fn fill(eta: &[f64], y: &[f64], out: &mut Derivatives, row: impl Fn(f64, f64) -> [f64; 4]) {
    let n = eta.len();
    let (y, loss, score) = (&y[..n], &mut out.loss[..n], &mut out.score[..n]);
    let (curvature, third) = (&mut out.curvature[..n], &mut out.third[..n]);
    for i in 0..n {
        [loss[i], score[i], curvature[i], third[i]] = row(eta[i], y[i]);
    }
}

#[pulp::with_simd(dispatch = pulp::Arch::new())]
#[inline(always)]
fn derivatives_with<'a, 'b, S: Simd>(
    simd: S,
    family: Family,
    eta: &'a [f64],
    y: &'a [f64],
    weights: Option<&'a [f64]>,
    out: Derivatives<'b>,
) {
    let (_, mut out) = (simd, out);
    match family {
        Family::Gaussian { center } => fill(
            eta,
            y,
            &mut out,
            #[inline(always)]
            |eta, y| {
                let residual = (y - center) - eta;
                [0.5 * residual * residual, residual, 1.0, 0.0]
            },
        ),
        Family::Binomial => fill_logistic::<S>(
            eta,
            0.0,
            y,
            &mut out,
            #[inline(always)]
            |eta, y, [softplus, mean, rest]| {
                // Unlike `y - mean`, this keeps its digits when the mean is close to one.
                let score = y * rest - (1.0 - y) * mean;
                [softplus - y * eta, score, mean * rest, mean * rest * (rest - mean)]
            },
        ),
        Family::Poisson => fill(
            eta,
            y,
            &mut out,
            #[inline(always)]
            |eta, y| {
                let mean = exp::<S>(eta);
                [mean - y * eta, y - mean, mean, mean]
            },
        ),
        Family::NegativeBinomial { shape } => {
            fill_logistic::<S>(
                eta,
                shape.ln(),
                y,
                &mut out,
                #[inline(always)]
                |eta, y, [softplus, share, rest]| {
                    let curvature = (y + shape) * share * rest;
                    [
                        (y + shape) * softplus - y * eta,
                        y * rest - shape * share,
                        curvature,
                        curvature * (rest - share),
                    ]
                },
            );
        }
        Family::Gamma => fill(
            eta,
            y,
            &mut out,
            #[inline(always)]
            |eta, y| {
                let ratio = y * exp::<S>(-eta);
                [ratio + eta, ratio - 1.0, ratio, -ratio]
            },
        ),
        Family::Probit => fill(eta, y, &mut out, probit),
        Family::Huber { center, threshold } => fill(
            eta,
            y,
            &mut out,
            #[inline(always)]
            |eta, y| {
                let residual = (y - center) - eta;
                let clipped = residual.max(-threshold).min(threshold);
                [
                    clipped * (residual - 0.5 * clipped),
                    clipped,
                    if clipped == residual { 1.0 } else { 0.0 },
                    0.0,
                ]
            },
        ),
    }
    if let Some(weights) = weights {
        for values in [out.loss, out.score, out.curvature, out.third] {
            for (value, &weight) in values.iter_mut().zip(weights) {
                // A row held out with weight zero may have overflowed. A branch would be mispredicted.
                let kept = u64::from(weight != 0.0).wrapping_neg();
                *value = weight * f64::from_bits(value.to_bits() & kept);
            }
        }
    }
}
