//! One program for all tests, so that the kernels are compiled for them only once.

mod common;
mod cox;
mod kernels;
mod linalg;
mod many;
mod panels;
mod shortcuts;
mod solver;
