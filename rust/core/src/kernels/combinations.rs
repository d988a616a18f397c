//! Many linear combinations of the columns of a panel, four at a time.

use pulp::Simd;

/// For each four combinations, the columns that any of them uses and their weights.
pub struct Combinations(Vec<Vec<(usize, [f64; 4])>>);

impl Combinations {
    /// From each combination's weights for all columns.
    pub fn new(weights: &[Vec<f64>]) -> Self {
        let terms = |four: &[Vec<f64>]| {
            let of_column = |j: usize| (j, [0, 1, 2, 3].map(|k| four.get(k).map_or(0.0, |own| own[j])));
            (0..four[0].len()).map(of_column).filter(|(_, weights)| *weights != [0.0; 4]).collect()
        };
        Self(weights.chunks(4).map(terms).collect())
    }

    /// Their number, filled up to a multiple of four.
    pub fn padded_count(&self) -> usize {
        4 * self.0.len()
    }

    /// The columns of `values` and `out` lie `stride` apart, padded to a multiple of sixteen rows.
    pub fn write(&self, values: &[f64], stride: usize, rows: usize, out: &mut [f64]) {
        combine(self, values, stride, rows.next_multiple_of(16), out);
    }
}

#[pulp::with_simd(combine = pulp::Arch::new())]
#[inline(always)]
fn combine_with<'a, S: Simd>(
    simd: S,
    combinations: &'a Combinations,
    values: &'a [f64],
    stride: usize,
    rows: usize,
    out: &'a mut [f64],
) {
    let strip = 2 * S::F64_LANES;
    for first in (0..rows).step_by(strip) {
        for (terms, out) in combinations.0.iter().zip(out.chunks_exact_mut(4 * stride)) {
            let mut sums = [[simd.splat_f64s(0.0); 2]; 4];
            for (column, weights) in terms {
                let x = S::as_simd_f64s(&values[column * stride + first..][..strip]).0;
                for (sum, &weight) in sums.iter_mut().zip(weights) {
                    let weight = simd.splat_f64s(weight);
                    *sum = [
                        simd.mul_add_e_f64s(x[0], weight, sum[0]),
                        simd.mul_add_e_f64s(x[1], weight, sum[1]),
                    ];
                }
            }
            for (k, sum) in sums.into_iter().enumerate() {
                let out = S::as_mut_simd_f64s(&mut out[k * stride + first..][..strip]).0;
                [out[0], out[1]] = sum;
            }
        }
    }
}
