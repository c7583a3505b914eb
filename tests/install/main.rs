//! `install`, `uninstall`, `doctor`, the hooks and the packages, on trees that the tests make.
//!
//! They need root, for chroots, and a static busybox.

mod commands;
mod debian;
mod disk_images;
mod distributions;
mod doctor;
mod images;
mod inits;
mod manual;
mod mkinitcpio;
mod packaging;
mod recipes;
mod repacking;
mod services;
mod signals;
mod system;
