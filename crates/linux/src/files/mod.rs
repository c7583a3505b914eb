//! Finds and opens files safely, in a tree that users control.
//!
//! Every path is resolved inside a `Root`: the running system, the real root as the initramfs sees
//! it, or an image. `lookup` opens planned files and refuses symlinks. `walk` follows symlinks on
//! purpose, for paths that come from the settings. `editing` and `programs` change a root, for the
//! installer.

pub mod editing;
pub mod elf;
pub mod lookup;
mod programs;
pub mod root;
pub mod status;
pub mod walk;
