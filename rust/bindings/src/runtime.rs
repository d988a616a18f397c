//! Running the core without the GIL, interruptibly, and with its failures as Python exceptions.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use pyo3::prelude::*;
use scorethin_core::{Context, Error, Result};

/// Taking the GIL can cost milliseconds while other threads hold it, so it is done rarely.
const POLL_INTERVAL: Duration = Duration::from_millis(50);

pub fn external(error: PyErr) -> Error {
    Error::External(Box::new(error))
}

fn exception(py: Python, class: &str, message: String, columns: Vec<usize>) -> PyErr {
    let build = || -> PyResult<PyErr> {
        let instance = py.import("scorethin._errors")?.getattr(class)?.call1((message,))?;
        instance.setattr("_positions", columns)?;
        Ok(PyErr::from_value(instance))
    };
    build().unwrap_or_else(|error| error)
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
        let last_poll = Cell::new(Instant::now());
        let poll = || {
            if last_poll.get().elapsed() < POLL_INTERVAL {
                return Ok(());
            }
            last_poll.set(Instant::now());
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
