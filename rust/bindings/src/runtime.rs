//! Running the core without the GIL, interruptibly, and with its failures as Python exceptions.

#[cfg(target_os = "linux")]
mod allocator;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::Instant;

use pyo3::prelude::*;
use scorethin_core::{Context, Error, Result};

/// Taking the GIL can cost milliseconds while other threads hold it, so it is done rarely.
const POLL_MILLISECONDS: u64 = 50;

/// Vectors over the rows come and go at each step. glibc hands each back to the system, to be faulted in
/// again, until it has seen a larger buffer freed.
pub fn keep_freed_vectors() {
    drop(std::hint::black_box(Vec::<u8>::with_capacity(16 << 20)));
}

pub fn external(error: PyErr) -> Error {
    Error::External(Box::new(error))
}

fn exception(py: Python, class: &str, message: String, columns: Vec<usize>) -> PyErr {
    let build = || -> PyResult<PyErr> {
        let instance = py.import("scorethin")?.getattr(class)?.call1((message,))?;
        instance.setattr("_positions", columns)?;
        Ok(PyErr::from_value(instance))
    };
    build().unwrap_or_else(|error| error)
}

/// Whether it is one of the package's own errors, rather than an interrupt or a fault in a user's code.
pub fn is_ours(py: Python, error: &PyErr) -> bool {
    let class = py.import("scorethin").and_then(|package| package.getattr("ScorethinError"));
    class.is_ok_and(|class| error.is_instance(py, &class))
}

pub fn raise(py: Python, error: Error) -> PyErr {
    let message = error.to_string();
    let (class, columns) = match error {
        Error::Unbounded { columns } => ("NoSolutionError", columns),
        Error::RankDeficient { columns } => ("RankDeficientError", columns),
        Error::NotConverged(_) => ("ConvergenceError", Vec::new()),
        Error::TooLarge { .. } => ("TooLargeError", Vec::new()),
        Error::Invalid(_) => ("InputError", Vec::new()),
        Error::External(error) => match error.downcast::<PyErr>() {
            Ok(error) => return *error,
            Err(_) => ("ScorethinError", Vec::new()),
        },
    };
    exception(py, class, message, columns)
}

pub fn run<R: Send>(
    py: Python,
    threads: usize,
    body: impl FnOnce(Context) -> Result<R> + Send,
) -> PyResult<R> {
    let outcome = py.detach(|| {
        let (caller, began, last_poll) = (thread::current().id(), Instant::now(), AtomicU64::new(0));
        let poll = || {
            let now = began.elapsed().as_millis() as u64;
            if now < last_poll.load(Ordering::Relaxed) + POLL_MILLISECONDS || thread::current().id() != caller
            {
                return Ok(());
            }
            last_poll.store(now, Ordering::Relaxed);
            Python::attach(|py| py.check_signals()).map_err(external)
        };
        catch_unwind(AssertUnwindSafe(|| body(Context { threads, poll: &poll })))
    });
    match outcome {
        Ok(result) => result.map_err(|error| raise(py, error)),
        Err(panic) => {
            let text =
                panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
            let message = format!("internal error, please report it: {}", text.unwrap_or("no message"));
            Err(exception(py, "ScorethinError", message, Vec::new()))
        }
    }
}
