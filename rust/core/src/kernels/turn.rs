//! From a few columns to their rows.

pub const LANES: usize = 8;

/// A row's value in each of the columns, in one cache line.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
pub struct Line(pub [f64; LANES]);

/// The number of rows must be a multiple of `LANES`.
pub fn by_rows(columns: [&[f64]; LANES], rows: &mut [Line]) {
    #[cfg(target_arch = "x86_64")]
    if let Some(simd) = pulp::x86::V4::try_new() {
        return by_shuffles(simd, columns, rows);
    }
    one_by_one(columns, rows);
}

pub fn one_by_one(columns: [&[f64]; LANES], rows: &mut [Line]) {
    for (k, column) in columns.into_iter().enumerate() {
        rows.iter_mut().zip(column).for_each(|(row, &x)| row.0[k] = x);
    }
}

/// Left to itself, the compiler would write one value at a time.
#[cfg(target_arch = "x86_64")]
fn by_shuffles(simd: pulp::x86::V4, columns: [&[f64]; LANES], rows: &mut [Line]) {
    use std::arch::x86_64::__m512d;

    use bytemuck::cast;

    simd.vectorize(
        #[inline(always)]
        move || {
            let halves = [cast([0_u64, 8, 1, 9, 2, 10, 3, 11]), cast([4_u64, 12, 5, 13, 6, 14, 7, 15])];
            for (at, rows) in rows.as_chunks_mut::<LANES>().0.iter_mut().enumerate() {
                let mut square: [__m512d; LANES] = cast([[0.0; LANES]; LANES]);
                for k in 0..LANES {
                    square[k] = cast(columns[k].as_chunks::<LANES>().0[at]);
                }
                // Three perfect shuffles of its 64 values transpose it.
                for _ in 0..3 {
                    let old = square;
                    for k in 0..LANES {
                        square[k] =
                            simd.avx512f._mm512_permutex2var_pd(old[k / 2], halves[k % 2], old[4 + k / 2]);
                    }
                }
                for k in 0..LANES {
                    rows[k].0 = cast(square[k]);
                }
            }
        },
    );
}
