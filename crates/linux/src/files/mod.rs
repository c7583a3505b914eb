//! Finding and opening files, safely, in a tree that users control.

pub mod editing;
pub mod elf;
pub mod lookup;
mod programs;
pub mod root;
pub mod status;
pub mod walk;
