//! Times boots on modelled disks, with and without prefetchers. See docs/dev/benchmark.md.

mod args;
mod boot;
mod cgroup;
mod clones;
mod container;
mod context;
mod device;
mod images;
pub mod launches;
pub mod limits;
mod peer;
mod prefetcher;
mod process;
mod report;
pub mod restart;
mod rows;
mod scenario;
mod schedule;
mod storage;
mod survey;
mod variant;
mod window;

pub use args::BenchArgs;
pub use schedule::run;
