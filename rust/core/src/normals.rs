//! Standard normal draws: those of NumPy's `Generator(SFC64)`, to rounding error, in half the time and on threads.
//!
//! Recorded seeds depend on every detail of how the bits are spent. The method is Marsaglia and Tsang's
//! ziggurat with 256 layers, on Doty-Humphrey's generator.

use std::sync::LazyLock;

use crate::{Context, Result};

const LAYERS: usize = 256;
/// Where the tail starts, and the area of each layer under `exp(-x² / 2)`.
const TAIL: f64 = 3.654_152_885_361_009;
const AREA: f64 = 0.004_928_673_233_974_652;
/// A point in a layer is one of so many.
const STEPS: u64 = 1 << 52;

#[derive(Clone, Copy)]
struct Layer {
    step: f64,
    /// Points before this one lie under the curve at any height.
    safe: u64,
    /// The curve at the layer's end.
    floor: f64,
}

fn curve(x: f64) -> f64 {
    libm::exp(-0.5 * x * x)
}

/// Layer 0 holds the tail. The others run from the top down.
static ZIGGURAT: LazyLock<[Layer; LAYERS]> = LazyLock::new(|| {
    let mut ends = [0.0; LAYERS];
    ends[LAYERS - 1] = TAIL;
    for k in (1..LAYERS - 1).rev() {
        ends[k] = (-2.0 * libm::log(AREA / ends[k + 1] + curve(ends[k + 1]))).sqrt();
    }
    std::array::from_fn(|k| {
        let (inner, end) = if k == 0 { (TAIL, AREA / curve(TAIL)) } else { (ends[k - 1], ends[k]) };
        Layer { step: end / STEPS as f64, safe: (inner / end * STEPS as f64) as u64, floor: curve(ends[k]) }
    })
});

#[derive(Clone, Copy)]
struct Bits([u64; 4]);

impl Bits {
    fn new([a, b, c]: [u64; 3]) -> Self {
        let mut bits = Self([a, b, c, 1]);
        (0..12).for_each(|_| _ = bits.next());
        bits
    }

    #[inline(always)]
    fn next(&mut self) -> u64 {
        let [a, b, c, count] = self.0;
        let out = a.wrapping_add(b).wrapping_add(count);
        self.0 = [b ^ (b >> 11), c.wrapping_mul(9), c.rotate_left(24).wrapping_add(out), count + 1];
        out
    }

    #[inline(always)]
    fn uniform(&mut self) -> f64 {
        (self.next() >> 11) as f64 / (2 * STEPS) as f64
    }

    #[inline(always)]
    fn normal(&mut self, layers: &[Layer; LAYERS]) -> f64 {
        // The sign is set without a branch, which would be mispredicted every other time.
        let signed = |x: f64, bit: u64| f64::from_bits(x.to_bits() | bit << 63);
        loop {
            let bits = self.next();
            let (k, point) = (bits as usize % LAYERS, (bits >> 9) % STEPS);
            let Layer { step, safe, floor } = layers[k];
            let x = point as f64 * step;
            if point < safe || k > 0 && (layers[k - 1].floor - floor) * self.uniform() + floor < curve(x) {
                return signed(x, bits >> 8);
            }
            if k == 0 {
                return signed(self.tail(), point >> 8);
            }
        }
    }

    #[inline(always)]
    fn tail(&mut self) -> f64 {
        loop {
            let excess = -libm::log1p(-self.uniform()) / TAIL;
            if -2.0 * libm::log1p(-self.uniform()) > excess * excess {
                return TAIL + excess;
            }
        }
    }
}

/// Fills each vector from its seed.
pub fn fill(runs: Vec<(&mut [f64], [u64; 3])>, context: Context) -> Result<()> {
    let run = |(out, seed): (&mut [f64], _), (): &mut ()| {
        let (mut bits, layers) = (Bits::new(seed), &*ZIGGURAT);
        out.iter_mut().for_each(|out| *out = bits.normal(layers));
    };
    context.fold(runs, run, drop)
}
