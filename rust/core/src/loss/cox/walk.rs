//! Running sums of several columns along the rows in order of time, without a sorted copy of X.
//!
//! The ties are cut into segments. The sums are linear, so a first visit finds what each segment hands
//! to its neighbours, and after that threads can take the segments in any order.

use std::ops::Range;

use super::fit::CoxFit;
use super::handed::Handed;
use super::risk_sets::{RiskSets, Tie, places_of};
use super::tables::Tables;
use crate::design::Selection;
use crate::kernels::vectorized;
use crate::matrix::Panel;
use crate::parallel::{BLOCK, chunk_rows, split};
use crate::{Context, Design, Result};

/// Four at a time: for the few columns of a model, the compiler's own loop would leave most to its scalar end.
#[inline(always)]
fn add(out: &mut [f64], factor: f64, values: &[f64]) {
    let count = out.len().min(values.len());
    let ((fours, rest), values) = (out[..count].as_chunks_mut::<4>(), values[..count].as_chunks::<4>());
    for (out, values) in fours.iter_mut().zip(values.0) {
        *out = std::array::from_fn(|k| out[k] + factor * values[k]);
    }
    rest.iter_mut().zip(values.1).for_each(|(out, value)| *out += factor * value);
}

/// Whole strata, or a part of one. Only events that are all tied make it longer than a block.
#[derive(Default)]
pub struct Segment {
    pub ties: Range<usize>,
    /// For a part of a stratum: the later rows' risk sums, the earlier events' centres, and the mean row.
    inherited: Option<[Vec<f64>; 3]>,
}

fn segments(sets: &RiskSets) -> Vec<Segment> {
    let pieces = sets.pieces.get_or_init(|| pieces(sets)).iter().cloned();
    pieces.map(|(ties, is_cut)| Segment { ties, inherited: is_cut.then(Default::default) }).collect()
}

fn pieces(sets: &RiskSets) -> Vec<(Range<usize>, bool)> {
    let (mut pieces, mut next) = (Vec::<(Range<usize>, bool)>::new(), 0);
    for stratum in sets.strata() {
        let is_cut = places_of(stratum).len() > BLOCK;
        for piece in stratum.chunks(if is_cut { 1 } else { stratum.len() }) {
            let joins = |(ties, was_cut): &&mut (Range<usize>, bool)| {
                *was_cut == is_cut
                    && !(is_cut && piece[0].opens_stratum)
                    && places_of(piece).end - sets.ties[ties.start].places.start <= BLOCK
            };
            match pieces.last_mut().filter(joins) {
                Some((ties, _)) => ties.end += piece.len(),
                None => pieces.push((next..next + piece.len(), is_cut)),
            }
            next += piece.len();
        }
    }
    pieces
}

/// Sums over the turns of a tie. With `g` the share of its events that has gone and `d` the risk left:
pub struct Turns {
    /// The means of `1 / d` and `g / d`.
    pub means: [f64; 2],
    /// The sums of the event weight times `1 / d²`, `g / d²` and `g² / d²`.
    pub squares: [f64; 3],
}

impl Turns {
    #[inline(always)]
    pub fn new(fit: &CoxFit, tie: &Tie) -> Self {
        let (mut means, mut squares) = ([0.0; 2], [0.0; 3]);
        for (place, gone) in tie.turns() {
            let inverse = 1.0 / fit.denominators[place];
            let square = tie.mean_event_weight * inverse * inverse;
            means = [means[0] + inverse, means[1] + gone * inverse];
            squares = [squares[0] + square, squares[1] + gone * square, squares[2] + gone * gone * square];
        }
        Self { means: if tie.events > 1 { means.map(|x| x / tie.events as f64) } else { means }, squares }
    }
}

/// One thread's buffers. Each holds vectors of the selection's length, one after another.
#[derive(Default)]
pub struct Scratch {
    pub panel: Panel,
    rows: Vec<f64>,
    /// The places that `rows` holds. Walks that take turns on a segment read it once.
    held: Range<usize>,
    /// For each tie: the sum of risk times row over its risk set, and over its events.
    pub at_risk: Vec<f64>,
    pub tied: Vec<f64>,
    /// For each stratum: the sum, and then the mean, of the rows weighted by their expected events.
    means: Vec<f64>,
    residuals: Vec<f64>,
    centred: Vec<f64>,
}

/// At most a block of rows, each as a vector of the selection's length.
pub struct Rows<'a> {
    pub index: &'a [usize],
    pub expected: &'a [f64],
    /// Each row's contribution to the score.
    pub residuals: &'a [f64],
    /// Each row less the mean of its stratum, which the partial likelihood cannot see. With entry times
    /// columns may drift, which it cannot see either, so there it is the mean of the row's risk sets.
    pub centred: &'a [f64],
}

pub struct Walk<'a> {
    fit: &'a CoxFit,
    selection: &'a Selection<'a>,
    segments: Vec<Segment>,
    tables: Option<Tables<'a>>,
}

impl<'a> Walk<'a> {
    /// The selection must not be empty.
    pub fn new(
        fit: &'a CoxFit,
        design: Design,
        selection: &'a Selection<'a>,
        context: Context,
    ) -> Result<Self> {
        Ok(Self::each(&[fit], design, selection, context)?.remove(0))
    }

    /// A walk for each of some fits on the same risk sets.
    pub fn each(
        fits: &[&'a CoxFit],
        design: Design,
        selection: &'a Selection<'a>,
        context: Context,
    ) -> Result<Vec<Self>> {
        let walk = |&fit: &&'a CoxFit| {
            let tables =
                fit.intervals().map(|own| Tables::new(fit, own, design, &selection.positions, context));
            Ok(Self { fit, selection, segments: segments(&fit.sets), tables: tables.transpose()? })
        };
        let mut walks = fits.iter().map(walk).collect::<Result<Vec<_>>>()?;
        if walks[0].tables.is_none() {
            let mut handed = Vec::new();
            walks[0].fold(
                0,
                context,
                Vec::new,
                |segment, scratch, own| {
                    if segment.inherited.is_some() {
                        own.push(Handed::each(fits, selection, segment.ties.clone(), &mut scratch.panel));
                    }
                },
                |own| handed.extend(own),
            )?;
            for (k, walk) in walks.iter_mut().enumerate() {
                walk.inherit(handed.iter().map(|each| &each[k]));
            }
        }
        Ok(walks)
    }

    fn gather(&self, places: &Range<usize>, held: &mut Range<usize>, panel: &mut Panel, rows: &mut Vec<f64>) {
        if held != places {
            self.selection.gather_rows(&self.fit.sets.order[places.clone()], panel, rows);
            held.clone_from(places);
        }
    }

    /// The same rows in this walk, for a segment of another on the same risk sets.
    pub fn twin(&self, segment: &Segment) -> &Segment {
        &self.segments[self.segments.partition_point(|own| own.ties.start < segment.ties.start)]
    }

    /// Visits every segment. Runs of them share one `Sums`, and those are merged in order.
    pub fn fold<Sums: Send>(
        &self,
        output: usize,
        context: Context,
        empty: impl Fn() -> Sums + Sync,
        visit: impl Fn(&Segment, &mut Scratch, &mut Sums) + Sync,
        merge: impl FnMut(Sums) + Send,
    ) -> Result<()> {
        let rows = chunk_rows(self.fit.sets.order.len(), 32 + 16 * self.selection.len() + output / 2, output);
        let run = |segments: &[Segment], scratch: &mut Scratch| {
            let mut sums = empty();
            segments.iter().for_each(|segment| visit(segment, scratch, &mut sums));
            sums
        };
        context.fold(self.segments.chunks(rows.div_ceil(BLOCK)).collect(), run, merge)
    }

    /// Fills the sums of `scratch`, given the risk sums of the rows after the segment.
    fn sum_ties(&self, segment: &Segment, later: &[f64], scratch: &mut Scratch) {
        let (fit, width) = (self.fit, self.selection.len());
        let ties = &fit.sets.ties[segment.ties.clone()];
        let strata = 1 + ties[1..].iter().filter(|tie| tie.opens_stratum).count();
        let Scratch { panel, rows, held, at_risk, tied, means, .. } = scratch;
        for (buffer, count) in [(&mut *at_risk, ties.len()), (&mut *tied, ties.len()), (&mut *means, strata)]
        {
            buffer.clear();
            buffer.resize(count * width, 0.0);
        }
        let (mut t, mut stratum) = (0, 0);
        for places in split(places_of(ties), BLOCK) {
            self.gather(&places, held, panel, rows);
            vectorized(
                #[inline(always)]
                || {
                    for (place, row) in places.zip(rows.chunks_exact(width)) {
                        if place == ties[t].places.end {
                            t += 1;
                            stratum += usize::from(ties[t].opens_stratum);
                        }
                        add(&mut at_risk[t * width..][..width], fit.risk[place], row);
                        if segment.inherited.is_none() {
                            add(&mut means[stratum * width..][..width], fit.expected[place], row);
                        }
                        if ties[t].events > 1 && fit.sets.is_event[place] {
                            add(&mut tied[t * width..][..width], fit.risk[place], row);
                        }
                    }
                },
            );
        }
        let mut later = later;
        for (sums, &decay) in
            at_risk.chunks_exact_mut(width).zip(&fit.units.decays[segment.ties.clone()]).rev()
        {
            add(sums, decay, later);
            later = sums;
        }
    }

    /// Fills `at_risk` and `tied` for the ties of the segment.
    pub fn risk_sums(&self, segment: &Segment, scratch: &mut Scratch) {
        match (&self.tables, &segment.inherited) {
            (Some(tables), _) => {
                tables.risk_sums(segment.ties.clone(), &mut scratch.at_risk, &mut scratch.tied)
            }
            (None, Some([later, ..])) => self.sum_ties(segment, later, scratch),
            (None, None) => self.sum_ties(segment, &[], scratch),
        }
    }

    /// `handed` runs over the segments that are parts of a stratum.
    fn inherit<'h>(&mut self, handed: impl Iterator<Item = &'h Handed>) {
        let (ties, zeros) = (&self.fit.sets.ties, vec![0.0; self.selection.len()]);
        let mut pairs: Vec<_> =
            self.segments.iter_mut().filter(|own| own.inherited.is_some()).zip(handed).collect();
        for stratum in pairs.chunk_by_mut(|_, next| !ties[next.0.ties.start].opens_stratum) {
            let expected = stratum.iter().map(|pair| pair.1.expected).sum::<f64>().max(1e-300);
            let (mut later, mut earlier, mut mean) = (zeros.clone(), zeros.clone(), zeros.clone());
            stratum.iter().for_each(|pair| add(&mut mean, 1.0 / expected, &pair.1.weighted_rows));
            let mut from_later = Vec::new();
            for (_, handed) in stratum.iter().rev() {
                let mut at_risk = handed.at_risk.clone();
                add(&mut at_risk, handed.decay, &later);
                from_later.push(std::mem::replace(&mut later, at_risk));
            }
            for ((segment, handed), later) in stratum.iter_mut().zip(from_later.into_iter().rev()) {
                let mut centres = handed.centres.clone();
                add(&mut centres, handed.decay, &earlier);
                add(&mut centres, handed.echo, &later);
                segment.inherited = Some([later, std::mem::replace(&mut earlier, centres), mean.clone()]);
            }
        }
    }

    /// Hands `visit` the rows of the segment, a block at a time.
    pub fn rows(&self, segment: &Segment, scratch: &mut Scratch, visit: &mut dyn FnMut(Rows)) {
        let Some(tables) = &self.tables else { return self.running_rows(segment, scratch, visit) };
        let (fit, Scratch { panel, rows, held, residuals, centred, .. }) = (self.fit, scratch);
        for places in split(places_of(&fit.sets.ties[segment.ties.clone()]), BLOCK) {
            self.gather(&places, held, panel, rows);
            residuals.resize(rows.len(), 0.0);
            centred.clone_from(rows);
            tables.centre(places.clone(), centred, residuals);
            let index = &fit.sets.order[places.clone()];
            visit(Rows { index, expected: &fit.expected[places], residuals, centred });
        }
    }

    fn running_rows(&self, segment: &Segment, scratch: &mut Scratch, visit: &mut dyn FnMut(Rows)) {
        let (fit, width) = (self.fit, self.selection.len());
        let (ties, decays) = (&fit.sets.ties[segment.ties.clone()], &fit.units.decays[segment.ties.clone()]);
        self.risk_sums(segment, scratch);
        let Scratch { panel, rows, held, at_risk, tied, means, residuals, centred } = scratch;
        // The sum, over the events so far, of the hazard times the mean of those at risk.
        let mut centres = vec![0.0; width];
        if let Some([_, earlier, mean]) = &segment.inherited {
            centres.clone_from(earlier);
            means.clone_from(mean);
        } else {
            for (mean, stratum) in
                means.chunks_exact_mut(width).zip(ties.chunk_by(|_, next| !next.opens_stratum))
            {
                let expected = fit.expected[places_of(stratum)].iter().sum::<f64>().max(1e-300);
                mean.iter_mut().for_each(|x| *x /= expected);
            }
        }
        let (mut t, mut stratum, mut turns) = (0, 0, Turns::new(fit, &ties[0]));
        for places in split(places_of(ties), BLOCK) {
            let index = &fit.sets.order[places.clone()];
            self.gather(&places, held, panel, rows);
            residuals.clear();
            residuals.resize(rows.len(), 0.0);
            centred.clone_from(rows);
            let outputs = residuals.chunks_exact_mut(width).zip(centred.chunks_exact_mut(width));
            vectorized(
                #[inline(always)]
                || {
                    for (place, (residual, row)) in places.clone().zip(outputs) {
                        if place == ties[t].places.end {
                            if decays[t] != 1.0 {
                                centres.iter_mut().for_each(|x| *x *= decays[t]);
                            }
                            t += 1;
                            stratum += usize::from(ties[t].opens_stratum);
                            turns = Turns::new(fit, &ties[t]);
                        }
                        let (at_risk, tied) = (&at_risk[t * width..][..width], &tied[t * width..][..width]);
                        if place == ties[t].places.start {
                            add(&mut centres, turns.squares[0], at_risk);
                            if ties[t].events > 1 {
                                add(&mut centres, -turns.squares[1], tied);
                            }
                        }
                        let (risk, observed) = (fit.risk[place], fit.sets.observed(place));
                        let martingale = observed - fit.expected[place];
                        add(residual, martingale, row);
                        add(residual, risk, &centres);
                        if fit.sets.is_event[place] {
                            add(residual, -observed * turns.means[0] - risk * turns.squares[1], at_risk);
                            if ties[t].events > 1 {
                                add(residual, observed * turns.means[1] + risk * turns.squares[2], tied);
                            }
                        }
                        add(row, -1.0, &means[stratum * width..][..width]);
                    }
                },
            );
            visit(Rows { index, expected: &fit.expected[places], residuals, centred });
        }
    }
}
