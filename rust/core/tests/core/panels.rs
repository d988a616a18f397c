//! The kernels on panels against scalar sums, with each instruction set that this processor has.

use crate::common::{assert_close, normals};
use pulp::Simd;
use scorethin_core::Mat;
use scorethin_core::kernels::combinations::{Combinations, add_powers_with, write_with};
use scorethin_core::kernels::forms::quadratic_forms_with;
use scorethin_core::kernels::gram::tiled_with;
use scorethin_core::kernels::strips::{PADDING, Padded};
use scorethin_core::kernels::turn::{LANES, Line, by_rows, one_by_one};

fn check<S: Simd>(simd: S, rows: usize, width: usize) {
    let stride = rows.next_multiple_of(PADDING) + 8;
    let padded = |seed: u64, width: usize| {
        let mut values = normals(seed, stride * width);
        values.chunks_exact_mut(stride).for_each(|column| column[rows..].fill(0.0));
        values
    };
    let (values, weights, draws) = (padded(1, width), padded(2, 1), normals(3, width * width));
    let (panel, x) = (Padded::new(&values, stride, rows, width), |i: usize, j: usize| values[j * stride + i]);
    let form = Mat::from_fn(width, width, |i, j| draws[i.max(j) * width + i.min(j)]);
    let combined = |i: usize, k: usize| (0..width).map(|j| x(i, j) * form[(j, k)]).sum::<f64>();

    let mut forms = vec![f64::NAN; rows];
    quadratic_forms_with(simd, panel, &form, &mut forms);
    for (i, found) in forms.into_iter().enumerate() {
        assert_close(found, (0..width).map(|k| combined(i, k) * x(i, k)).sum(), 1e-11);
    }

    let combinations = Combinations::new(&Vec::from_iter((0..width).map(|k| form.col_as_slice(k).to_vec())));
    let (mut written, mut first, mut second) =
        (vec![0.0; stride * width], vec![1.0; width], vec![1.0; width]);
    write_with(simd, &combinations, panel, &mut written);
    add_powers_with(simd, &combinations, panel, &weights, [&mut first, &mut second]);
    for k in 0..width {
        (0..rows).for_each(|i| assert_close(written[k * stride + i], combined(i, k), 1e-11));
        let terms = (0..rows).map(|i| weights[i] * combined(i, k).powi(2));
        assert_close(first[k], 1.0 + terms.clone().sum::<f64>(), 1e-10);
        assert_close(second[k], 1.0 + terms.map(|term| term * term).sum::<f64>(), 1e-10);
    }

    let (mut gram, mut cross) = (Mat::zeros(width, width), Mat::zeros(width, width));
    tiled_with(simd, [panel, panel], Some(&weights), true, &mut gram);
    tiled_with(simd, [panel, Padded::new(&written, stride, rows, width)], None, false, &mut cross);
    for (j, k) in (0..width).flat_map(|j| (0..width).map(move |k| (j, k))) {
        let product = (0..rows).map(|i| x(i, j) * weights[i] * x(i, k)).sum();
        assert_close(gram[(j.max(k), j.min(k))], product, 1e-11);
        assert_close(cross[(j, k)], (0..rows).map(|i| x(i, j) * written[k * stride + i]).sum(), 1e-10);
    }
}

#[test]
fn every_size_of_group_and_strip_agrees_with_scalar_sums() {
    for (rows, width) in [1, 9, 32, 75].into_iter().flat_map(|rows| (1..=19).map(move |width| (rows, width)))
    {
        check(pulp::Scalar::new(), rows, width);
        #[cfg(target_arch = "x86_64")]
        {
            pulp::x86::V3::try_new().into_iter().for_each(|simd| check(simd, rows, width));
            pulp::x86::V4::try_new().into_iter().for_each(|simd| check(simd, rows, width));
        }
    }
}

#[test]
fn columns_are_turned_into_rows() {
    let values = normals(1, 24 * LANES);
    for turn in [by_rows, one_by_one] {
        let mut rows = [Line::default(); 24];
        turn(std::array::from_fn(|k| &values[24 * k..][..24]), &mut rows);
        for (i, row) in rows.iter().enumerate() {
            assert_eq!(row.0, std::array::from_fn(|k| values[24 * k + i]));
        }
    }
}
