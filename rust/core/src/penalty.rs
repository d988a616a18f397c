//! What is added to the loss: the lasso, the group lasso, a ridge and a linear term.

use faer::Mat;

use crate::error::{check_length, check_positions};
use crate::kernels::dot;
use crate::linalg::{eigen, multiply, multiply_transposed};
use crate::{Error, Result};

/// Columns penalised together, by the norm `sqrt(coef' metric coef)`.
///
/// With the columns' covariance as the metric, the norm is that of their joint contribution to
/// the predictor, and so the same however they are coded.
pub struct Group {
    pub members: Vec<usize>,
    pub metric: Mat<f64>,
    /// A basis that is orthonormal in the metric.
    pub basis: Mat<f64>,
}

impl Group {
    pub fn new(members: Vec<usize>, metric: Mat<f64>) -> Result<Self> {
        check_length("a group's metric", metric.ncols(), members.len())?;
        check_length("a group's metric", metric.nrows(), members.len())?;
        if members.is_empty() || !(0..members.len()).all(|j| metric[(j, j)] > 0.0) {
            return Err(Error::Invalid("a group needs members that vary".into()));
        }
        let unit = |j: usize| metric[(j, j)].sqrt().recip();
        let (values, vectors) =
            eigen(&Mat::from_fn(members.len(), members.len(), |i, j| metric[(i, j)] * unit(i) * unit(j)))?;
        let kept: Vec<usize> = (0..values.len()).filter(|&k| values[k] > 1e-11).collect();
        let basis = Mat::from_fn(members.len(), kept.len(), |i, k| {
            unit(i) * vectors[(i, kept[k])] / values[kept[k]].sqrt()
        });
        Ok(Self { members, metric, basis })
    }

    fn pick(&self, values: &[f64]) -> Vec<f64> {
        self.members.iter().map(|&j| values[j]).collect()
    }

    pub fn norm(&self, own: &[f64]) -> f64 {
        dot(own, &multiply(&self.metric, own)).max(0.0).sqrt()
    }
}

/// `Σ l1[j] |coef[j]| + Σ ridge[j] coef[j]² / 2 + linear · coef`.
///
/// An infinite `l1` excludes a column. A group takes its `l1` and `ridge` from its first member,
/// and applies them to its norm.
pub struct Penalty<'a> {
    pub l1: &'a [f64],
    pub ridge: &'a [f64],
    pub linear: &'a [f64],
    pub groups: &'a [Group],
    group_of: Vec<Option<u32>>,
}

impl<'a> Penalty<'a> {
    pub fn new(l1: &'a [f64], ridge: &'a [f64], linear: &'a [f64], groups: &'a [Group]) -> Result<Self> {
        check_length("the ridge", ridge.len(), l1.len())?;
        check_length("the linear term", linear.len(), l1.len())?;
        let valid = l1.iter().all(|&x| x >= 0.0)
            && ridge.iter().all(|&x| x >= 0.0 && x.is_finite())
            && linear.iter().all(|x| x.is_finite());
        if !valid {
            return Err(Error::Invalid(
                "penalties must not be negative, and the linear term must be finite".into(),
            ));
        }
        let mut group_of = vec![None; if groups.is_empty() { 0 } else { l1.len() }];
        for (index, group) in groups.iter().enumerate() {
            check_positions(&group.members, l1.len())?;
            for &j in &group.members {
                if group_of[j].replace(index as u32).is_some() || l1[j] != l1[group.members[0]] {
                    return Err(Error::Invalid(
                        "groups must not overlap, and each must have one penalty".into(),
                    ));
                }
            }
        }
        Ok(Self { l1, ridge, linear, groups, group_of })
    }

    #[inline(always)]
    pub fn group_of(&self, j: usize) -> Option<&'a Group> {
        self.group_of.get(j)?.map(|index| &self.groups[index as usize])
    }

    pub fn is_smooth(&self, positions: &[usize]) -> bool {
        positions.iter().all(|&j| self.l1[j] == 0.0)
    }

    /// The norm of column `j`, or of its group if `j` is the first member; zero for later members.
    #[inline(always)]
    fn norm(&self, j: usize, coef: &[f64]) -> f64 {
        match self.group_of(j) {
            None => coef[j].abs(),
            Some(group) if group.members[0] == j => group.norm(&group.pick(coef)),
            Some(_) => 0.0,
        }
    }

    /// The whole penalty, and its non-smooth part, of coefficients that are zero off `positions`.
    pub fn value(&self, coef: &[f64], positions: &[usize]) -> (f64, f64) {
        let (mut smooth, mut kinked) = (0.0, 0.0);
        for &j in positions {
            let norm = self.norm(j, coef);
            smooth += 0.5 * self.ridge[j] * norm * norm + self.linear[j] * coef[j];
            kinked += self.l1[j] * norm;
        }
        (smooth + kinked, kinked)
    }

    /// The gradient on `positions` of the loss and the smooth part, given the loss's gradient.
    pub fn smooth_gradient(&self, loss_gradient: &[f64], coef: &[f64], positions: &[usize]) -> Vec<f64> {
        let shrinkage = |j: usize| match self.group_of(j) {
            None => coef[j],
            Some(group) => {
                let column = group.metric.col_as_slice(group.members.partition_point(|&i| i < j));
                group.members.iter().zip(column).map(|(&i, m)| m * coef[i]).sum()
            }
        };
        positions.iter().map(|&j| loss_gradient[j] + self.linear[j] + self.ridge[j] * shrinkage(j)).collect()
    }

    /// Adds the ridge to a Hessian on `positions`, which hold each group whole or not at all.
    pub fn add_ridge(&self, hessian: &mut Mat<f64>, positions: &[usize]) {
        for (place, &j) in positions.iter().enumerate() {
            let Some(group) = self.group_of(j) else {
                hessian[(place, place)] += self.ridge[j];
                continue;
            };
            let column = group.metric.col_as_slice(group.members.partition_point(|&i| i < j));
            for (&i, m) in group.members.iter().zip(column) {
                hessian[(positions.partition_point(|&k| k < i), place)] += self.ridge[j] * m;
            }
        }
    }

    /// For each column, how hard the gradient pulls it (or its group) from zero, relative to the
    /// penalty: above one it must enter. Infinite if it is unpenalised or not zero.
    pub fn pulls(&self, loss_gradient: &[f64], coef: &[f64]) -> Vec<f64> {
        let pull = |j: usize, force: f64, nonzero: bool| {
            if nonzero || self.l1[j] == 0.0 { f64::INFINITY } else { force / self.l1[j] }
        };
        let mut pulls: Vec<f64> = (0..coef.len())
            .map(|j| pull(j, (loss_gradient[j] + self.linear[j]).abs(), coef[j] != 0.0))
            .collect();
        for group in self.groups {
            let gradient: Vec<f64> =
                group.members.iter().map(|&j| loss_gradient[j] + self.linear[j]).collect();
            let whitened = multiply_transposed(&group.basis, &gradient);
            let nonzero = group.members.iter().any(|&j| coef[j] != 0.0);
            let shared = pull(group.members[0], dot(&whitened, &whitened).sqrt(), nonzero);
            group.members.iter().for_each(|&j| pulls[j] = shared);
        }
        pulls
    }
}
