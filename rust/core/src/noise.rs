//! The noise of independent rows and its products with the columns, in the pass that finds the residuals.

use std::ops::Range;

use crate::design::Squares;
use crate::error::check_length;
use crate::kernels::{largest_magnitude, prefetch_next, sum, vectorized};
use crate::parallel::BLOCK;
use crate::pass::{self, Block, Output, Rescore, Side, Source, Tally};
use crate::{Context, Design, Result};

/// A row of leverage `h` has the variance `model (1 - trust + trust h) + trust score²`.
#[derive(Clone, Copy)]
pub struct Blend {
    pub trust: f64,
    pub model: ModelVariance,
}

#[derive(Clone, Copy)]
pub enum ModelVariance {
    /// This times the curvature.
    Dispersed(f64),
    /// For a 0/1 outcome of weight `w`: `w min(curvature / (1 - h), peak w)`.
    Binary { peak: f64 },
}

/// What a row's curvature is multiplied by, to give its leverage.
pub enum Forms<'a> {
    /// From the diagonal of an inverse Hessian.
    Squares(Box<Squares<'a>>),
    /// A number times a vector that many fits share.
    Shared(f64, &'a [f64]),
}

#[derive(Clone, Copy, Default)]
pub struct NoiseSums {
    pub variance: f64,
    pub pearson: f64,
    pub largest_leverage: f64,
}

pub struct Draw<'a> {
    design: Design<'a>,
    source: Source<'a>,
    coef: &'a [f64],
    forms: Forms<'a>,
    blend: Blend,
    rows: Output<'a>,
    all: Vec<usize>,
}

impl<'a> Draw<'a> {
    /// `rows` holds a standard normal draw for each row, and is left with the variance of its noise.
    pub fn new(
        design: Design<'a>,
        (source, coef): (Source<'a>, &'a [f64]),
        forms: Forms<'a>,
        blend: Blend,
        rows: &'a mut [f64],
    ) -> Result<Self> {
        if let Forms::Shared(_, squares) = forms {
            check_length("the rows' squares", squares.len(), design.rows())?;
        }
        let (rows, all) = (Output::new(rows, design.rows())?, (0..design.dimension()).collect());
        Ok(Self { design, source, coef, forms, blend, rows, all })
    }
}

/// Leaves the leverages in `spare`, the variances in `third` and the squared Pearson residuals in `loss`.
impl Rescore for Draw<'_> {
    fn rescore(&self, rows: Range<usize>, at: usize, block: &mut Block) {
        let (n, Blend { trust, model }) = (rows.len(), self.blend);
        let (leverage, variance) = (&mut block.spare[at..][..n], &mut block.third[at..][..n]);
        let (score, curvature, pearson) =
            (&mut block.score[at..][..n], &block.curvature[at..][..n], &mut block.loss[at..][..n]);
        let factor = match &self.forms {
            Forms::Squares(squares) => {
                squares.fill(rows.clone(), leverage);
                1.0
            }
            Forms::Shared(factor, squares) => {
                leverage.copy_from_slice(&squares[rows.clone()]);
                *factor
            }
        };
        let weights = match self.source {
            Source::Loss { weights: Some(weights), .. } => &weights[rows.clone()],
            _ => &[1.0; BLOCK][..n],
        };
        vectorized(
            #[inline(always)]
            || {
                let (factor, trust, model) = (factor, trust, model);
                for i in 0..n {
                    let h = (leverage[i] * factor * curvature[i]).clamp(0.0, 1.0);
                    let model = match model {
                        ModelVariance::Dispersed(dispersion) => {
                            pearson[i] = score[i] / curvature[i].max(1e-300) * score[i];
                            dispersion * curvature[i]
                        }
                        ModelVariance::Binary { peak } => {
                            pearson[i] = 0.0;
                            weights[i] * (curvature[i] / (1.0 - h).max(1e-12)).min(peak * weights[i])
                        }
                    };
                    (leverage[i], variance[i]) =
                        (h, model * (1.0 - trust + trust * h) + trust * score[i] * score[i]);
                    score[i] = variance[i].sqrt();
                }
            },
        );
        self.rows.update(rows, |at, draws| {
            prefetch_next(draws);
            score[at..].iter_mut().zip(&*draws).for_each(|(noise, draw)| *noise *= draw);
            draws.copy_from_slice(&variance[at..][..draws.len()]);
        });
    }
}

impl Tally for Draw<'_> {
    type Sums = NoiseSums;

    fn side(&self) -> Side<'_> {
        let squared = if let Forms::Squares(squares) = &self.forms { squares.width() } else { 0 };
        Side {
            coef: self.source.needs(self.coef),
            rescored: Some(self),
            crossed: &self.all,
            work: 32 + self.design.matrix.work_per_row(squared),
            ..Side::new(self.source)
        }
    }

    fn empty(&self) -> NoiseSums {
        NoiseSums::default()
    }

    fn add(&self, rows: Range<usize>, _: bool, block: &mut Block, sums: &mut NoiseSums) {
        let n = rows.len();
        let (variance, pearson) = (sum(&block.third[..n]), sum(&block.loss[..n]));
        let largest_leverage = largest_magnitude(&block.spare[..n]);
        Self::merge(sums, NoiseSums { variance, pearson, largest_leverage });
    }

    fn merge(total: &mut NoiseSums, part: NoiseSums) {
        total.variance += part.variance;
        total.pearson += part.pearson;
        total.largest_leverage = total.largest_leverage.max(part.largest_leverage);
    }
}

/// For each draw, its sums and the products of its noise with all standardised columns. They share one pass.
pub fn draw(design: Design, draws: &[Draw], context: Context) -> Result<Vec<(NoiseSums, Vec<f64>)>> {
    pass::run(design, draws, context)
}
