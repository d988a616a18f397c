//! Sums over chunks of rows that give the same bits on any number of threads.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::Result;

/// Rows that are processed together. Chunks and subsamples consist of whole blocks.
pub const BLOCK: usize = 512;

/// Below this many multiply-adds, waking another thread costs more than it saves.
const CHUNK_WORK: usize = 400_000;

/// How a computation may use the machine.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub threads: usize,
    /// Called now and then, on any thread; an error stops the computation.
    pub poll: &'a (dyn Fn() -> Result<()> + Sync),
}

impl Context<'_> {
    pub fn with_threads(threads: usize) -> Context<'static> {
        Context { threads, poll: &|| Ok(()) }
    }

    /// With one thread, if a few operations on so many values would not repay waking another.
    pub fn unless_brief(self, values: usize) -> Self {
        Self { threads: if 8 * values < CHUNK_WORK { 1 } else { self.threads }, ..self }
    }

    /// The results of two jobs, on two threads if it has them.
    pub fn join<A: Send, B: Send>(
        &self,
        first: impl FnOnce() -> A + Send,
        second: impl FnOnce() -> B + Send,
    ) -> Result<(A, B)> {
        let (mut a, mut b) = (None, None);
        let jobs: Vec<Box<dyn FnOnce() + Send>> =
            vec![Box::new(|| a = Some(first())), Box::new(|| b = Some(second()))];
        self.fold(jobs, |job, (): &mut ()| job(), drop)?;
        Ok(a.zip(b).expect("both jobs ran"))
    }

    /// The result of every task, in order, or the first error.
    pub fn map<Task: Send, Part: Send>(
        &self,
        tasks: Vec<Task>,
        map: impl Fn(Task) -> Result<Part> + Sync,
    ) -> Result<Vec<Part>> {
        let mut parts = Vec::with_capacity(tasks.len());
        self.fold(tasks, |task, (): &mut ()| map(task), |part| parts.push(part))?;
        parts.into_iter().collect()
    }

    /// Maps every task on some thread, and folds the results in the order of the tasks.
    pub fn fold<Task: Send, Scratch: Default, Part: Send>(
        &self,
        tasks: Vec<Task>,
        map: impl Fn(Task, &mut Scratch) -> Part + Sync,
        fold: impl FnMut(Part) + Send,
    ) -> Result<()> {
        let count = tasks.len();
        let tasks = Mutex::new(tasks.into_iter().enumerate());
        let results = Mutex::new((BTreeMap::new(), fold));
        let folded = AtomicUsize::new(0);
        let run_next = |scratch: &mut Scratch| {
            let next = tasks.lock().unwrap_or_else(PoisonError::into_inner).next();
            let Some((index, task)) = next else { return false };
            let part = map(task, scratch);
            let (waiting, fold) = &mut *results.lock().unwrap_or_else(PoisonError::into_inner);
            waiting.insert(index, part);
            while let Some(part) = waiting.remove(&folded.load(Ordering::Relaxed)) {
                fold(part);
                folded.fetch_add(1, Ordering::Relaxed);
            }
            true
        };
        let lead = || {
            let mut scratch = Scratch::default();
            while run_next(&mut scratch) {
                (self.poll)().inspect_err(|_| {
                    tasks.lock().unwrap_or_else(PoisonError::into_inner).by_ref().for_each(drop);
                })?;
            }
            Ok(())
        };
        let helpers = self.threads.min(count).saturating_sub(1);
        let Some(pool) = (helpers > 0).then(|| pool(self.threads - 1)).flatten() else {
            return lead();
        };
        pool.in_place_scope(|scope| {
            for _ in 0..helpers {
                scope.spawn(|_| {
                    let mut scratch = Scratch::default();
                    while run_next(&mut scratch) {}
                });
            }
            lead()
        })
    }
}

/// The pool of this process with at least `threads` threads, if one can be had.
///
/// A forked child inherits a pool whose threads do not exist there, hence the process id. It may
/// also inherit a held lock, so the caller works alone rather than wait for it.
fn pool(threads: usize) -> Option<Arc<ThreadPool>> {
    static POOL: Mutex<Option<(u32, Arc<ThreadPool>)>> = Mutex::new(None);
    let mut slot = POOL.try_lock().ok()?;
    let process = std::process::id();
    match slot.take() {
        Some((owner, pool)) if owner != process => std::mem::forget(pool),
        Some((_, pool)) if pool.current_num_threads() >= threads => *slot = Some((process, pool)),
        _ => {}
    }
    if slot.is_none() {
        let builder = ThreadPoolBuilder::new().num_threads(threads);
        let pool = builder.thread_name(|i| format!("scorethin-{i}")).build().ok()?;
        *slot = Some((process, Arc::new(pool)));
    }
    slot.as_ref().map(|(_, pool)| Arc::clone(pool))
}

/// Rows in a chunk: enough to repay a thread's wake-up and the merging of `output` numbers.
///
/// It depends on the shape of the work alone, never on the number of threads.
pub fn chunk_rows(rows: usize, work_per_row: usize, output: usize) -> usize {
    let worthwhile = CHUNK_WORK.max(40 * output).div_ceil(work_per_row.max(1));
    if rows <= 6 * worthwhile.min(CHUNK_WORK.div_ceil(work_per_row.max(1))) {
        return rows.max(1).next_multiple_of(BLOCK);
    }
    if worthwhile < rows && rows < 4 * BLOCK {
        // Few and very wide rows: whole blocks would leave all but one thread idle.
        return worthwhile.max(rows.div_ceil(2)).next_multiple_of(8).min(BLOCK);
    }
    // A Hessian's multiply-adds are quick beside the fresh memory for each chunk's sums.
    let ample = (1_500 * output / work_per_row.max(1)).min(rows / 8);
    let size = worthwhile.max(ample).max((rows / 64).min(16 * BLOCK));
    // An even number of equal chunks leaves no thread waiting long.
    rows.div_ceil(rows.div_ceil(size).next_multiple_of(2)).next_multiple_of(BLOCK)
}

/// Consecutive ranges of at most `size` that cover `range`.
pub fn split(range: Range<usize>, size: usize) -> impl Iterator<Item = Range<usize>> {
    let end = range.end;
    range.step_by(size).map(move |start| start..end.min(start + size))
}
