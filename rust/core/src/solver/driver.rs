//! Running solvers side by side, so that one pass answers a query from each.
//!
//! A solver is an `async fn` that waits wherever it needs the data. The driver resumes each in turn,
//! gathers their queries, has them answered together, and goes round again. No thread ever waits.

use std::pin::{Pin, pin};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::task::{self, Poll, Waker};
use std::time::{Duration, Instant};

use crate::objective::{Evaluation, Objective, Objectives, OwnedQuery, Query};
use crate::{Context, Error, Result};

/// Steps that take less than this in all are not worth waking a thread for. It changes no result.
const BRIEF_ROUND: Duration = Duration::from_micros(300);

#[derive(Default)]
struct Mailbox {
    query: Option<OwnedQuery>,
    answer: Option<Evaluation>,
}

fn open(mailbox: &Mutex<Mailbox>) -> MutexGuard<'_, Mailbox> {
    mailbox.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A solver's way to its objective.
#[derive(Clone, Copy)]
pub struct Oracle<'a> {
    pub objective: &'a dyn Objective,
    pub context: Context<'a>,
    /// Without one, the objective answers at once.
    mailbox: Option<&'a Mutex<Mailbox>>,
}

impl Oracle<'_> {
    pub async fn ask(&self, query: Query<'_>) -> Result<Evaluation> {
        (self.context.poll)()?;
        let Some(mailbox) = self.mailbox else { return self.objective.evaluate(query, self.context) };
        open(mailbox).query = Some(query.into());
        std::future::poll_fn(|_| {
            open(mailbox).answer.take().map_or(Poll::Pending, |found| Poll::Ready(Ok(found)))
        })
        .await
    }
}

/// A solver that has yet to end.
pub type Running<'a, R> = Pin<Box<dyn Future<Output = Result<R>> + Send + 'a>>;

fn resume<F: Future + ?Sized>(solver: Pin<&mut F>) -> Poll<F::Output> {
    solver.poll(&mut task::Context::from_waker(Waker::noop()))
}

/// Runs one solver to its end.
pub fn alone<'a, F: Future>(
    objective: &'a dyn Objective,
    context: Context<'a>,
    solver: impl FnOnce(Oracle<'a>) -> F,
) -> F::Output {
    match resume(pin!(solver(Oracle { objective, context, mailbox: None }))) {
        Poll::Ready(outcome) => outcome,
        Poll::Pending => unreachable!("without a mailbox, nothing waits"),
    }
}

/// The outcome of `solver` for each of `problems`, on the objective of the same index.
///
/// A problem's own failure is its outcome. A failed pass or an interrupt ends them all.
pub fn side_by_side<P, R: Send>(
    objectives: Objectives,
    problems: &[P],
    context: Context,
    solver: for<'a> fn(Oracle<'a>, &'a P) -> Running<'a, R>,
) -> Result<Vec<Result<R>>> {
    crate::error::check_length("the list of problems", problems.len(), objectives.members.len())?;
    let mailboxes: Vec<Mutex<Mailbox>> = problems.iter().map(|_| Mutex::default()).collect();
    let start = |(k, problem)| {
        let mailbox = objectives.together.map(|_| &mailboxes[k]);
        let oracle =
            Oracle { objective: objectives.members[k], context: Context { threads: 1, ..context }, mailbox };
        (k, solver(oracle, problem))
    };
    let mut running: Vec<(usize, Running<R>)> = problems.iter().enumerate().map(start).collect();
    let (mut outcomes, mut threads) =
        (Vec::new(), if objectives.together.is_some() { 1 } else { context.threads });
    while !running.is_empty() {
        let began = Instant::now();
        let steps =
            Context { threads, ..context }.map(
                std::mem::take(&mut running),
                |(k, mut solver)| match resume(solver.as_mut()) {
                    Poll::Ready(Err(error @ Error::External(_))) => Err(error),
                    state => Ok((k, solver, state)),
                },
            )?;
        threads = if began.elapsed() < BRIEF_ROUND { 1 } else { context.threads };
        let mut queries = Vec::new();
        for (k, solver, state) in steps {
            match state {
                Poll::Ready(outcome) => outcomes.push((k, outcome)),
                Poll::Pending => {
                    queries.push((k, open(&mailboxes[k]).query.take().expect("a waiting solver has asked")));
                    running.push((k, solver));
                }
            }
        }
        if !queries.is_empty() {
            let asked: Vec<_> = queries.iter().map(|(k, query)| (*k, query.borrow())).collect();
            for (&(k, _), answer) in asked.iter().zip(objectives.evaluate_each(&asked, context)?) {
                open(&mailboxes[k]).answer = Some(answer);
            }
        }
    }
    outcomes.sort_by_key(|&(k, _)| k);
    Ok(outcomes.into_iter().map(|(_, outcome)| outcome).collect())
}
